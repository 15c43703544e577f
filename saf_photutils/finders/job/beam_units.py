"""Bands in a unit such as Jy/beam, where each band has a beam of its own."""

from dataclasses import replace

import astropy.units as u

from saf_photutils.engine import Band, Frame, Layer
from saf_photutils.filters.templates import SourceShape
from saf_photutils.finders.inputs.observation import Observation


def beam_factors(observation: Observation, shape: SourceShape) -> list[float]:
    """Return the factor that takes each band to the first band's beam: Ω₀ / Ω for Jy/beam.

    The beam areas Ω come from the headers if every band has one, or else from ``shape.beams``.
    """
    unit, ones = observation.unit or u.one, [1.0] * len(observation.beams)
    power = dict(zip(unit.bases, unit.powers, strict=True)).get(u.beam)
    if power is None or len(ones) == 1:
        return ones
    areas = [beam.area.to_value(u.sr) for beam in observation.beams if beam]
    if len(areas) < len(ones):
        areas = [psf.beam_flux for psf in shape.beams if psf]
    return [(area / areas[0]) ** power for area in areas] if len(areas) == len(ones) else ones


def rescaled(frame: Frame, factors: list[float]) -> Frame:
    """Return a frame with each band's data, error, background and saturation times its factor."""
    bands = zip(frame.bands, factors, strict=True)
    return replace(frame, bands=tuple(_rescaled(*each) for each in bands))


def _rescaled(band: Band, factor: float) -> Band:
    def times(layer: Layer) -> Layer:
        return replace(layer, factor=factor * layer.factor)

    stated, claimed = band.defects.saturation, band.defects.claimed_saturation
    return replace(
        band,
        data=times(band.data),
        error=band.error and times(band.error),
        background=band.background and times(band.background),
        defects=replace(
            band.defects,
            saturation=stated and factor * stated,
            claimed_saturation=claimed and factor * claimed,
        ),
    )
