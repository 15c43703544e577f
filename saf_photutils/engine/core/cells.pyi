from saf_photutils._arrays import Array
from saf_photutils.engine.core.render import Canvas
from saf_photutils.engine.model.grids import Cells

class Grid:
    def __init__(self, cells: Cells, ndim: int, n_bands: int) -> None: ...

class Cutout:
    def __init__(
        self, canvas: Canvas, depth: Array | None, exposure: Array | None, rates: Array | None
    ) -> None: ...
