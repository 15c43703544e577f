from collections.abc import Callable

from saf_photutils._arrays import Array
from saf_photutils.engine.core.cells import Grid
from saf_photutils.engine.core.fit import Fit
from saf_photutils.engine.core.levels import LocalNoise

def try_moves(
    fit: Fit,
    sources: Array,
    moves: Array,
    noise: LocalNoise,
    grids: Callable[[int, int, bool, bool], Grid],
    covariances: Array | None = None,
) -> None: ...
