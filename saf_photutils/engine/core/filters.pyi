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
def clipped_sums(samples: Array, limits: Array, first: tuple[int, ...], side: int) -> Array: ...
def shrunk_levels(
    levels: Array,
    counts: Array,
    start: float,
    widths: tuple[int, ...],
    leap: float,
    evidence: float,
) -> Array: ...
