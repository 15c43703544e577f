import numpy as np
from numpy.typing import NDArray

def strongest_runs(
    scores: NDArray[np.float32], slopes: NDArray[np.float64], threshold: float
) -> NDArray[np.float64]: ...
def sharp_excesses(
    values: NDArray[np.float32],
    strides: NDArray[np.intp],
    pixels: NDArray[np.intp],
    noise: NDArray[np.float64],
    ratios: NDArray[np.float64],
    window: NDArray[np.intp],
    sign: float,
    reach: int,
    snr: float,
    psf_error: float,
    is_growing: bool,
) -> NDArray[np.float64]: ...
