"""An image whose sources are already known: its defects, their model and their fit, and no search.

Positions are (y, x) in the image, and a scene's values are in its own `unit`.
"""

import math

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine.bright import saturated_stars
from saf_photutils.engine.core.records import COHERENCE
from saf_photutils.engine.data.calibration import calibrate
from saf_photutils.engine.data.frame import Frame
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import Scheduler
from saf_photutils.engine.data.tiles import Tile, tile_grid
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.defects.ledger import COSMIC_RAY, PIXEL
from saf_photutils.engine.impostors import hide_impostors
from saf_photutils.engine.measure import Columns
from saf_photutils.engine.model.plan import Plan, Request
from saf_photutils.engine.model.tables import ModelErrors
from saf_photutils.engine.model.variation import relative_peaks
from saf_photutils.engine.psf.sample import take_sample
from saf_photutils.engine.scene import Scene, pairs, source_model
from saf_photutils.filters.bank import MATCHED, FilterBank, white_bank
from saf_photutils.spectra.measured import white_spectrum

#: A source, whatever image it is in. ``spread`` and ``sersic`` are as in `source_dtype`, and 0 for
#: a point.
KNOWN = np.dtype([("position", float, 2), ("flux", float), ("spread", float, 3), ("sersic", float)])

#: A strong peak: its place, its significance, and the FWHM of a Gaussian that fits it.
BRIGHT_PEAK = np.dtype([("position", float, 2), ("snr", float), ("fwhm", float)])

# Peaks are sought in tiles of this side. Larger ones take more memory; smaller lose more on seams.
_PEAK_TILE = 1000

# A peak needs this weight as evidence of a PSF. Less lets in noise and defects; more leaves faint
# images with too few.
_LEAST_WEIGHT = 0.02


def bright_peaks(frame: Frame) -> Array:
    """Return the peaks from which a PSF would be learnt, all over the image and strongest first."""
    tiles = tile_grid(frame.shape, 0, 0, _PEAK_TILE)
    peaks = np.concatenate(Scheduler(1).map(_peaks_in_tile, tiles, frame, None))
    return np.asarray(peaks[np.argsort(-peaks["snr"], kind="stable")])


def _peaks_in_tile(tile: Tile, frame: Frame, _: None) -> Array:
    sample = take_sample(frame, (1,), Scheduler(1), is_counts=False, batch=math.prod(frame.shape))
    if sample is None:
        return np.zeros(0, BRIGHT_PEAK)
    sample = sample.take(sample.weights > _LEAST_WEIGHT)
    peaks = np.zeros(len(sample.weights), BRIGHT_PEAK)
    peaks["position"], peaks["snr"] = sample.positions + tile.start, sample.candidates["snr"]
    peaks["fwhm"] = np.exp(sample.candidates["shape"][:, 0])
    return peaks


def known_sources(plan: Plan, columns: Columns, flux_per_amplitude: float) -> Array:
    """Return the models of a point search's rows, followed by those of the rows' further parts."""
    parts = [each for each in columns["parts"] if each is not None]
    fields = {
        "position": "position",
        "flux": "model_height",
        "spread": "spread",
        "sersic": "sersic",
    }
    known = np.zeros(len(columns["position"]) + sum(map(len, parts)), KNOWN)
    for name, column in fields.items():
        key = "height" if name == "flux" else name
        others = [each[key][:, 1:] if name == "position" else each[key] for each in parts]
        known[name] = np.concatenate([columns[column], *others])
    known["flux"] *= flux_per_amplitude * _amplitude_per_height(plan.bank, known["position"])
    return known


def _amplitude_per_height(bank: FilterBank, positions: Array) -> Array:
    return np.asarray(math.exp(-bank.rung(0).log_height[0]) / relative_peaks(bank.shape, positions))


class KnownScene:
    """One band in memory with its defects set aside, from which `KNOWN` sources are subtracted.

    Its fits take the noise to be white. What is static on the sky is no noise to a light curve.
    """

    def __init__(self, frame: Frame, request: Request, flux_per_amplitude: float) -> None:
        calibration = calibrate([frame], is_counts=False)
        #: About a pixel's noise, in the data's unit. Squares of the data may not fit in float32.
        self.unit = float(calibration.units[0])
        bank = white_bank(request.shape, request.scales, MATCHED, self.unit, 1.0, request.span)
        noise = white_spectrum(calibration.noise**2), "white", self.unit, ModelErrors(np.zeros(1))
        plan = Plan(calibration, bank, *noise, (1,), True, False)
        (tile,) = tile_grid(frame.shape, bank.margin, bank.margin, max(frame.shape))
        self._patch = Patch(tile, frame, calibration, bank.margin)
        ledger, cores = set_defects_aside(self._patch, bank, plan.signs)
        self._scene = Scene(ledger, plan)
        self._flux_per_height = flux_per_amplitude
        self.shape, self.fwhm = frame.shape, float(bank.widths[0])
        #: What has been subtracted from every pixel.
        self.offset = float(self._patch.offsets[0])
        #: The stars with saturated cores, with the fluxes that their wings imply.
        self.saturated_stars = self._as_known(saturated_stars(self._scene, cores))

    @property
    def sources(self) -> Array:
        """The sources that are subtracted, as they were given or last fitted."""
        return self._as_known(self._scene.sources)

    @property
    def inflation(self) -> Array:
        """The factor by which fitting its neighbours too has raised each source's error."""
        return np.asarray(np.fmax(self._scene.sources["inflation"], 1))

    @property
    def residual(self) -> Array:
        """The image less its offset, its artifacts and the sources, with NaN in its gaps."""
        return np.asarray(self._patch.with_nan(0)[self._patch.inside])

    @property
    def model(self) -> Array:
        """The light of the sources."""
        model = source_model(self._scene.templates, self._patch, self._scene.sources)
        return np.asarray(model[0][self._patch.inside])

    @property
    def variance(self) -> Array:
        """Each pixel's variance over the typical one, from the error map and subtracted trails."""
        variance = np.ones(self.shape, np.float32)
        if self._patch.depth is not None:
            variance *= self._patch.depth[0][self._patch.inside]
        if self._patch.surplus is not None:
            variance += self._patch.surplus[0][self._patch.inside]
        return variance

    @property
    def saturated(self) -> Array:
        """The mask of the saturated pixels."""
        mask = self._patch.saturated
        return np.zeros(self.shape, bool) if mask is None else mask[self._patch.inside]

    @property
    def sharp(self) -> Array:
        """The mask of the hot pixels and cosmic rays."""
        return np.asarray(self._scene.ledger.mask((PIXEL, COSMIC_RAY))[self._patch.inside])

    def subtract(self, known: Array) -> None:
        """Subtract these sources in place of any earlier ones."""
        scene = self._scene
        scene.canvas.draw(scene.sources, -1)
        scene.sources = self._as_records(known)
        scene.canvas.draw(scene.sources)

    def refit(self, rows: Array, *, recentres: bool) -> None:
        """Fit some of the points, jointly and in the order given, while all others are held."""
        scene, sources = self._scene, self._scene.sources
        sources["is_active"], sources["is_pinned"], sources["is_forced"] = (
            False,
            not recentres,
            True,
        )
        sources["is_active"][rows] = True
        scene.attempt(pairs(rows), pairs(rows), -np.inf, omitted=COHERENCE)
        # Bad pixels under a star show only once it is subtracted.
        hide_impostors(scene)
        scene.attempt(pairs(rows), pairs(rows), -np.inf, omitted=COHERENCE)

    def stamps(self, known: Array, radius: int) -> Array:
        """Return the share of each source's flux on the pixels around its nearest one."""
        # A bright source is drawn with all its wings.
        known, flux = known.copy(), 1e9
        known["flux"] = flux
        stamps = self._scene.canvas.stamps(self._as_records(known), radius)[:, 0]
        return np.asarray(stamps * np.float32(1 / flux))

    def _factors(self, positions: Array) -> Array:
        return self._flux_per_height * _amplitude_per_height(self._scene.plan.bank, positions)

    def _as_records(self, known: Array) -> Array:
        heights = known["flux"] / self._factors(known["position"])
        records = self._scene.points(known["position"] - self._patch.tile.start, heights)
        records["spread"], records["sersic"] = known["spread"], known["sersic"]
        records["is_extended"], records["has_sersic"] = known["spread"].any(1), known["sersic"] > 0
        return self._scene.completed(records)

    def _as_known(self, records: Array) -> Array:
        known = np.zeros(len(records), KNOWN)
        known["position"] = self._scene.positions(records) + self._patch.tile.start
        known["flux"] = records["height"] * self._factors(known["position"])
        known["spread"], known["sersic"] = records["spread"], records["sersic"]
        return known
