from saf_photutils._arrays import Array
from saf_photutils.engine.model.separable import Products

def filter_blocks(
    residual: Array,
    ndim: int,
    parts: list[Products],
    origin: tuple[int, ...],
    stride: int,
    side: int,
    values: Array,
) -> None: ...
def find_extrema(values: Array, limits: Array, side: int) -> Array: ...
