import numpy as np

from saf_photutils.engine.model.tables import Tables

class Templates:
    ndim: int
    n_bands: int
    dtype: np.dtype[np.void]
    def __init__(self, tables: Tables, start: list[int]) -> None: ...
