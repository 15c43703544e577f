"""The state of one patch's search: its sources, their residual, and its noise."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, padded_axes, serial_product
from saf_photutils.engine.core.cells import Cutout, Grid
from saf_photutils.engine.core.fit import Fit
from saf_photutils.engine.core.moves import try_moves
from saf_photutils.engine.core.records import COHERENCE, MOVE, blank, concatenated
from saf_photutils.engine.core.render import Canvas
from saf_photutils.engine.core.templates import Templates
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.schedule import checkpoint
from saf_photutils.engine.data.tiles import bounds
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.model.plan import Plan
from saf_photutils.engine.noise.gaussian import GaussianNoise
from saf_photutils.engine.noise.poisson import PoissonNoise

# The most Gauss-Newton steps in one fit. Fewer leave a galaxy or a close pair far from its best.
MAX_STEPS = 12

# Before a template has been tested on bright points, a source may miss it by this share of its
# light. Less makes rows of a wrong template's residual; more merges unequal pairs.
UNTESTED_MISFIT = 0.3


def pairs(first: Array, second: Array | int = -1) -> Array:
    """Return (n, 2) indices for a move's ``old`` or ``new``."""
    both = np.empty((len(first), 2), np.intp)
    both[:, 0], both[:, 1] = first, second
    return both


def major_sigmas(sources: Array) -> Array:
    """Return the σ of extended profiles along their major axes, and 0 for points."""
    yy, xy, xx = sources["spread"].T
    return np.asarray(np.sqrt(np.maximum((yy + xx) / 2 + np.hypot((yy - xx) / 2, xy), 0)))


def source_model(templates: Templates, patch: Patch, sources: Array) -> Array:
    """Return the summed light of some sources, with the shape of a patch's residual."""
    model = np.zeros_like(patch.residual)
    Canvas(templates, padded_axes(model, patch.ndim), None, None).draw(sources, -1)
    return model


def imported(sources: Array, patch: Patch, plan: Plan) -> Array:
    """Return `Scene.exported` sources in a patch's coordinates and a plan's unit."""
    sources = sources.copy()
    sources["position"] -= patch.start
    for name in ("height", "wing_height"):
        sources[name] /= plan.bank.unit
    return sources


class Scene:
    """A patch from which ``sources`` are subtracted, and whose defects are in ``ledger``."""

    def __init__(self, ledger: Ledger, plan: Plan) -> None:
        patch = ledger.patch
        self.patch, self.plan, self.ledger = patch, plan, ledger
        self.noise = (PoissonNoise if plan.calibration.is_counts else GaussianNoise)(patch, plan)
        self.templates = Templates(plan.tables, patch.start)
        self.excess = self.noise.initial_excess()
        self.sources = blank(0, self.templates.dtype)
        self._grids: dict[tuple[int, ...], Grid] = {}
        self.bind()

    def bind(self) -> None:
        """Give the compiled code the patch's arrays, as is needed after its mask has changed."""
        patch, noise = self.patch, self.noise
        depth = None if self.plan.calibration.is_counts else patch.depth
        residual, excess, missing, *planes = (
            None if each is None else padded_axes(each, patch.ndim)
            for each in (
                patch.residual,
                self.excess,
                patch.missing,
                depth,
                noise.exposure,
                noise.rates,
            )
        )
        self.canvas = Canvas(self.templates, residual, excess, missing)
        lower, upper = (np.pad(each, (3 - patch.ndim, 0)) for each in bounds(patch.inside))
        self._fit = Fit(Cutout(self.canvas, *planes), lower - 0.499, upper - 0.501)

    def positions(self, sources: Array | None = None) -> Array:
        """Return the positions in the patch of some sources, or of all."""
        return (self.sources if sources is None else sources)["position"][:, -self.patch.ndim :]

    def rounded(self, positions: Array) -> Array:
        """Return positions in the coordinates in which the template is round."""
        return serial_product(positions, self.plan.bank.rounding.T)

    def tree(self) -> KDTree:
        """Return a k-d tree of the present sources' `rounded` positions."""
        return KDTree(self.rounded(self.positions()))

    def exported(self, indices: Array | slice) -> Array:
        """Return some sources in the image's coordinates and the data's unit, as if new."""
        sources = self.sources[indices].copy()
        sources["position"] += self.patch.start
        for name in ("height", "wing_height"):
            sources[name] *= self.plan.bank.unit
        sources["fitted_noise"] = sources["chosen_noise"] = sources["n_changes"] = 0
        return sources

    def points(self, positions: Array, heights: Array | float, steps: Array | float = 0.0) -> Array:
        """Return the records of new point sources."""
        records = blank(len(positions), self.templates.dtype)
        self.positions(records)[...] = positions
        records["height"], records["steps"] = heights, steps
        records["colours"], records["target"] = 1, -1
        return self.completed(records)

    def completed(self, records: Array) -> Array:
        """Set the fields of records that follow from the others, and return them."""
        self.canvas.draw(records, 0)
        is_tested = ~(records["is_extended"] | records["is_foreign"]) & (
            records["core_radius"] == 0
        )
        n_stars = self.plan.errors.n_stars * (is_tested & (not self.plan.bank.has_ladder))
        records["most_misfit"] = UNTESTED_MISFIT / (1 + np.square(n_stars / 6))
        # A contaminant of any shape is deprojected, so its misfit does no harm.
        records["most_misfit"][records["holds_colours"]] = 0
        return records

    def append(self, records: Array) -> Array:
        """Append records as candidates, and return their indices. `compact` drops the losers."""
        records["is_active"] = False
        self.sources = concatenated([self.sources, self.completed(records)])
        return np.arange(len(self.sources) - len(records), len(self.sources))

    def add(self, records: Array) -> Array:
        """Subtract sources as they are, to be fitted later, and return their indices."""
        indices = self.append(records)
        self.canvas.draw(records)
        self.sources["is_active"][indices] = self.sources["is_stale"][indices] = True
        return indices

    def remove(self, indices: Array) -> None:
        """Add the light of some sources back to the residual."""
        self.canvas.draw(self.sources[indices], -1)
        self.sources["is_active"][indices] = False

    def replace(self, indices: Array, records: Array) -> None:
        """Subtract ``records`` in place of the sources at ``indices``."""
        self.canvas.draw(self.sources[indices], -1)
        self.canvas.draw(records)
        self.sources[indices] = records

    def compact(self) -> None:
        """Forget the sources that are not subtracted. This changes the others' indices."""
        if not self.sources["is_active"].all():
            self.sources = self.sources[self.sources["is_active"]]

    def attempt(
        self,
        old: Array,
        new: Array,
        costs: Array | float,
        covariances: Array | None = None,
        *,
        is_plain: bool = False,
        **fields: object,
    ) -> Array:
        """Try to replace each pair of indices in ``old`` with one in ``new``. Return the moves.

        ``fields`` are further fields of `MOVE`. With ``is_plain``, nothing is deprojected.
        """
        checkpoint()
        moves = blank(len(new), MOVE)
        if len(moves) == 0:
            return moves
        moves["old"], moves["new"], moves["cost"], moves["n_steps"] = old, new, costs, MAX_STEPS
        for name, value in fields.items():
            moves[name] = value
        grids = partial(self._grid, is_plain=is_plain)
        try_moves(self._fit, self.sources, moves, self.noise.local, grids, covariances)
        return moves

    def _grid(
        self, rung: int, size: int, is_foreign: bool, is_cloudy: bool, *, is_plain: bool
    ) -> Grid:
        key = rung, size, is_foreign, is_cloudy, is_plain
        if key not in self._grids:
            cells = self.plan.tables.cells(
                None if is_foreign else rung, size, is_cloudy=is_cloudy, is_plain=is_plain
            )
            self._grids[key] = Grid(cells, self.patch.ndim, len(self.patch.bands))
        return self._grids[key]

    def evaluate(self, indices: Array, covariances: Array | None = None, omitted: int = 0) -> Array:
        """Return the moves that describe some sources' fits, and change nothing."""
        return self.attempt(
            pairs(indices),
            pairs(indices),
            np.inf,
            covariances,
            n_steps=0,
            omitted=omitted | COHERENCE,
        )
