from saf_photutils._arrays import Array

def sample_model(terms: Array, knots: Array, spacing: float, points: Array) -> Array: ...
def star_equations(
    terms: Array,
    knots: Array,
    spacing: float,
    parameters: Array,
    matrices: Array,
    owners: Array,
    cells: Array,
    variances: Array,
    tail: float,
    count: int,
) -> tuple[Array, Array, Array]: ...
def spline_equations(
    knots: Array, n_stars: int, owners: Array, points: Array, residuals: Array, weights: Array
) -> tuple[Array, Array, Array, Array]: ...
def smooth_blocks(blocks: Array, step: int) -> Array: ...
