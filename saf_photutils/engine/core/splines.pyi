import numpy as np
from numpy.typing import NDArray

def sample_spline(
    knots: NDArray[np.float32], points: NDArray[np.float64]
) -> NDArray[np.float64]: ...
def spline_sums(
    side: int, points: NDArray[np.float64], columns: NDArray[np.float64]
) -> NDArray[np.float64]: ...
def spline_normal(
    is_free: NDArray[np.bool_], points: NDArray[np.float64], weights: NDArray[np.float64]
) -> NDArray[np.float64]: ...
