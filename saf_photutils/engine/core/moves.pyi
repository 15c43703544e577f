from saf_photutils._arrays import Array
from saf_photutils.engine.core.cells import Grid
from saf_photutils.engine.core.fit import Fit

def try_moves(
    fit: Fit, sources: Array, moves: Array, grids: list[Grid], covariances: Array | None = None
) -> None: ...
