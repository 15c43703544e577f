from saf_photutils._arrays import Array
from saf_photutils.engine.core.meshes import Mesh
from saf_photutils.engine.noise.filtered import FilteredMap

CLOUDLESS: float

class LocalNoise:
    def __init__(
        self,
        maps: list[FilteredMap],
        directions: Array,
        scatter: Mesh | None = None,
        sharp: FilteredMap | None = None,
        rate: Mesh | None = None,
    ) -> None: ...
    def at(self, positions: Array, widths: Array, sigmas: Array | None = None) -> Array: ...
