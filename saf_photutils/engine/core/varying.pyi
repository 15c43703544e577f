from saf_photutils.engine.model.variation import BandVariation

class VaryingPSF:
    def __init__(self, bands: list[BandVariation], n_bands: int, start: list[int]) -> None: ...
