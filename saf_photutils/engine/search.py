"""The loop that finds a patch's sources: filter, try each peak, and refit its neighbours."""

import numpy as np

from saf_photutils._arrays import Array
from saf_photutils.engine import tuning
from saf_photutils.engine.colours import (
    ForeignPoints,
    odd_points,
    subtract_contaminants,
    try_colours,
)
from saf_photutils.engine.core import PEAK, SOURCE, Scene
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import checkpoint
from saf_photutils.engine.defects.cleaning import set_defects_aside
from saf_photutils.engine.defects.ledger import Artifact
from saf_photutils.engine.defects.sharp import hide_pixels_on_sources
from saf_photutils.engine.model.design import COLOURED, EXTENDED
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.base import Noise
from saf_photutils.engine.noise.gaussian import GaussianNoise
from saf_photutils.engine.noise.poisson import PoissonNoise
from saf_photutils.filters.bank import MATCHED

# The background and the noise are measured again when the sources have grown by this share.
_NOTABLE_GROWTH = 0.05

# If the second round finds this share of all sources so far, refitting waits for the third.
_PEELING_SHARE = 0.4

# Peaks are tried in order of S/N, which is scaled by this for the unsought sign. The lobe of a
# dipole that is fitted first may absorb all of it, and must then be the one that gets a row.
_UNSOUGHT_RANK = 0.8

# Beside a gap, a peak of a given height may have only this share of its usual S/N.
_LEAST_SEEN = 0.6


def make_noise(patch: Patch, plan: Plan) -> Noise:
    """Return a patch's noise model: Poisson for counts, and otherwise Gaussian."""
    return (PoissonNoise if plan.calibration.is_counts else GaussianNoise)(patch, plan)


class Search:
    """The search of one patch, which subtracts each source from the patch's residual.

    ``scene`` is the compiled core's list of sources, with their filtered maps. ``ledger`` lists the
    artifacts that were set aside, and ``_tops`` holds the saturated sources.
    """

    def __init__(self, patch: Patch, plan: Plan) -> None:
        self.patch, self.plan = patch, plan
        self.ledger, saturated = set_defects_aside(patch, plan.bank, plan.signs)
        self._cleaned = patch.residual.copy()
        self._tops = np.zeros(len(saturated), SOURCE)
        self._tops["position"][:, -patch.ndim :] = saturated["position"]
        self._tops[["height", "plateau", "is_fixed"]] = saturated[["height", "radius", "is_fixed"]]
        self.noise = make_noise(patch, plan)
        tries_pixels = patch.defects[0].rejects and not (
            plan.design.is_white or plan.bank.shape.blur
        )
        self.scene = Scene(self.noise.canvas, plan.design, patch.start, tries_pixels)
        #: The S/N from which a negative and a positive peak are fitted and subtracted.
        self.floors = [
            tuning.MODELLED_SNR if s in plan.signs else tuning.UNSOUGHT_SNR for s in (-1, 1)
        ]
        if plan.calibration.is_counts:
            self.floors = [np.inf, tuning.MODELLED_SNR]
        self._rounds, self._found, self._unmeasured = 0, 0, 1
        self._scanned_floors = list(self.floors)
        self._has_tried_drowned, self._may_hide_wide = False, True
        #: Whether sources may become extended.
        self.fits_shapes = True
        #: With several bands, the points of other colours than the SED, which get no rows.
        self.foreign: ForeignPoints | None = None
        contaminants = plan.bank.contaminants
        n_colours = len(patch.bands) - (0 if contaminants is None else len(contaminants.ratios))
        if n_colours > 1 and COLOURED not in plan.hypotheses and patch.defects[0].rejects:
            self.foreign = ForeignPoints(patch, plan, self.noise.canvas, self.scene)

    def run(self, rounds: int = tuning.MAX_ROUNDS, *, takes_strongest: bool = False) -> None:
        """Find sources until none is left, for at most ``rounds`` rounds, and converge their fits.

        With ``takes_strongest``, the strongest peak becomes a source whatever its S/N, since in a
        small image that source dominates the measured noise.
        """
        for _ in range(rounds):
            if self.find_once(takes_strongest=takes_strongest) == 0 and self.noise.is_settled:
                break
        self.settle(tuning.ROUND_PASSES)
        self.reshape(may_extend=False)
        self.scene.doubt_pairs()
        self.settle(tuning.LAST_PASSES, is_last=True)

    def find_once(self, *, takes_strongest: bool = False) -> int:
        """Try each peak of the filtered residual once, and return the number of changes."""
        scene, is_first = self.scene, self._rounds == 0
        self.look()
        n_foreign = self._find_foreign() + (self._add_tops() if is_first else 0)
        if is_first and self.plan.bank.contaminants is not None:
            self._subtract_contaminants()
        is_whole = is_first or self.floors != self._scanned_floors
        peaks = scene.peaks(self.floors, has_lobes=not is_first, is_whole=is_whole)
        self._scanned_floors = list(self.floors)
        count = self._try(peaks)
        if count == 0 and not self._has_tried_drowned:
            self._has_tried_drowned = True
            count = self._try(self._drowned_peaks())
        if self._rounds == 1 or (count == 0 and self._may_hide_wide):
            count += self._find_wide()
        if count == 0 and is_first and takes_strongest:
            peaks = scene.peaks([0.01, 0.01])
            # The filled border of a cutout makes dips as deep as its source is high, so peaks of
            # the sought sign count double.
            strengths = peaks["snr"] * np.where(peaks["value"] * self.plan.signs[-1] > 0, 2, 1)
            count = scene.try_peaks(peaks[np.argsort(-strengths)[:1]], [0.01, 0.01])
        if COLOURED in self.plan.hypotheses and (is_first or count == 0):
            count += self._find_coloured()
        count += n_foreign
        self._rounds, self._found = self._rounds + 1, self._found + count
        self._unmeasured += count
        # While a crowd still yields many sources, the next round would undo any refit.
        if is_first or count < _PEELING_SHARE * self._found or self._rounds > 2:
            self.settle(tuning.ROUND_PASSES)
            if is_first or (self._rounds == 2 and self.ledger):
                count += self._uncover_defects()
            count += self.reshape(may_extend=self.fits_shapes)
        return count

    def _add_tops(self) -> int:
        """Subtract the saturated sources, whose wings would make a ring of peaks."""
        if count := len(self.scene.add(self._tops)):
            self._unmeasured += count
            self.look()
        return count

    def _uncover_defects(self) -> int:
        """Mask the bad pixels under subtracted sources, refit those, and count the pixels."""
        patch = self.patch
        if not patch.defects[0].has_any or patch.calibration.is_counts or patch.ndim != 2:
            return 0
        sources = self.sources()
        sources = sources[(sources["snr"] > tuning.HIDING_SNR) & (sources["plateau"] == 0)]
        if len(sources) == 0:
            return 0
        found = sources["position"][:, 1:], sources["height"], self._cleaned - patch.residual
        pixels = hide_pixels_on_sources(patch, self.plan.bank, self.ledger, *found)
        pixels = np.insert(pixels.astype(float), 0, 0, axis=1)
        if len(pixels):
            self.noise.update()
            self.scene.invalidate(True)
            self.scene.disturb(pixels, self.plan.bank.widths[0])
            self.settle(tuning.ROUND_PASSES)
        return len(pixels)

    def _find_foreign(self) -> int:
        """Subtract foreign points in each of the first two rounds, and return their number."""
        count = self.foreign.find() if self.foreign and self._rounds < 2 else 0
        if count:
            self._unmeasured += self._found + 1
            self.settle(tuning.ROUND_PASSES)
            self.look()
        return count

    def _subtract_contaminants(self) -> None:
        positions = subtract_contaminants(self.patch, self.plan, self.noise.canvas, self.ledger)
        if len(positions):
            self.scene.disturb(positions, self.plan.bank.points.margin)
            self._unmeasured += self._found + 1
            self.look()

    def _find_wide(self) -> int:
        """Add extended sources whose own light inflates the measured noise enough to hide them."""
        count = 0
        if self.fits_shapes and EXTENDED in self.plan.hypotheses:
            peaks = self._drowned_peaks()
            peaks = peaks[self.plan.seeks(peaks["value"])]
            count = self.scene.try_peaks(peaks, self.floors, are_wide=True)
        self._may_hide_wide = count > 0
        self._unmeasured += count * self._found
        return count

    def _find_coloured(self) -> int:
        """Add sources whose colours give little response in the SED's filter, and count them."""
        self.settle(tuning.ROUND_PASSES)
        self.reshape(may_extend=self.fits_shapes)
        return try_colours(self.scene, odd_points(self.patch, self.plan.bank)[0], self.plan.signs)

    def reshape(self, *, may_extend: bool = True) -> int:
        """Choose each source's shape and colour model again, and return how many changed."""
        checkpoint()
        for _ in range(tuning.FOREIGN_TURNS if self.foreign else 0):
            has_changed = self.foreign and self.foreign.refit()
            self.settle(tuning.ROUND_PASSES)
            if not has_changed:
                break
        count = self.scene.reshape(may_extend)
        if count:
            self._unmeasured += count
            self.settle(tuning.ROUND_PASSES)
        return count

    def _try(self, peaks: Array) -> int:
        checkpoint()
        is_sought = self.plan.seeks(peaks["value"])
        ranks = peaks["snr"] * np.where(is_sought, 1, _UNSOUGHT_RANK)
        return self.scene.try_peaks(peaks[np.argsort(-ranks, kind="stable")], self.floors)

    def _drowned_peaks(self) -> Array:
        """Return the strong peaks against the spectrum's noise, if the mesh is far higher."""
        levels = [sweep.noise_levels for sweep in self.scene.sweeps]
        if not self.plan.measures_noise or max(map(np.max, levels)) < tuning.SUSPECT_LEVEL:
            return np.empty(0, PEAK)
        for sweep in self.scene.sweeps:
            sweep.set_levels(1.0)
        peaks = self.scene.peaks(np.maximum(self.floors, tuning.PLAIN_SNR), has_lobes=False)
        for sweep, level in zip(self.scene.sweeps, levels, strict=True):
            sweep.set_levels(level)
        return peaks

    def look(self) -> None:
        """Refilter the residual, and measure the noise again if the sources have changed much."""
        scene = self.scene
        is_due = self._unmeasured > _NOTABLE_GROWTH * self._found or not self.noise.is_settled
        if is_due:
            if self.noise.update():
                scene.invalidate(self.plan.excess.brightness is not None)
                self.settle(tuning.ROUND_PASSES)
            self._unmeasured = 0
        scene.refresh()
        if is_due:
            self.noise.measure(scene)
            scene.follow_levels()

    def settle(self, passes: int, *, is_last: bool = False) -> None:
        """Refit the sources whose surroundings have changed, and drop those no longer needed."""
        for _ in range(passes):
            checkpoint()
            if self.scene.settle(is_last) == 0:
                return

    def list_faint(self, snr: float, height: float) -> None:
        """Fit, without subtracting, the remaining peaks that may pass cuts on S/N and height."""
        if height > 0:
            snr = max(snr, _LEAST_SEEN * height / self._greatest_noise())
        floors = [snr if sign in self.plan.signs else np.inf for sign in (-1, 1)]
        if snr < tuning.MODELLED_SNR or self.plan.bank.kind != MATCHED:
            self.scene.refresh()
            peaks = self.scene.peaks(floors, height, has_lobes=False)
            self.scene.try_peaks(peaks, floors, are_faint=True)

    def _greatest_noise(self) -> float:
        """Return the greatest standard deviation of a height, at any position and scale."""
        pairs = zip(self.scene.sweeps, self.plan.design.sweeps, strict=True)
        noise = max(design.kernel.noise * np.max(sweep.noise_levels) for sweep, design in pairs)
        variance = self.noise.variance()
        return float(noise if variance is None else noise * np.sqrt(variance.max()))

    def artifacts(self) -> list[Artifact]:
        """Return the artifacts in the tile's core, once the search has finished."""
        if self.foreign:
            self.foreign.list_in(self.ledger)
        if len(replaced := self.scene.replaced_pixels()):
            pixels = replaced["pixel"][:, -self.patch.ndim :].astype(int)
            self.ledger.add_bad_pixels(pixels, replaced["snr"])
        return self.ledger.listed()

    def sources(self) -> Array:
        """Return the subtracted and the faint sources."""
        return self.scene.sources()

    def in_image(self, positions: Array) -> Array:
        """Convert the compiled core's (n, 3) positions in the patch to positions in the image."""
        return np.asarray(positions[:, -self.patch.ndim :] + self.patch.tile.start)
