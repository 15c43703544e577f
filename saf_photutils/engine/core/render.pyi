from saf_photutils._arrays import Array
from saf_photutils.engine.core.templates import Templates

class Canvas:
    templates: Templates
    def __init__(
        self,
        templates: Templates,
        residual: Array | None,
        excess: Array | None,
        missing: Array | None,
    ) -> None: ...
    def draw(self, sources: Array, sign: float = 1) -> None: ...
    def psf_cores(self, sources: Array) -> Array: ...
    def stamps(self, sources: Array, radius: int) -> Array: ...
