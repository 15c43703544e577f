from saf_photutils._arrays import Array
from saf_photutils.engine.core.cells import Cutout

class Fit:
    def __init__(self, cutout: Cutout, least: Array, most: Array) -> None: ...
