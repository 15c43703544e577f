"""Find and fit point sources whose colours differ from the SED that is sought."""

import math

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from saf_photutils._arrays import Array, last_axes, resized, stamp_transform
from saf_photutils.engine.data.cutouts import gather, project
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.defects.ledger import FOREIGN
from saf_photutils.engine.noise.filtered import KernelMap
from saf_photutils.engine.priors import Priors, as_sigmas, chance_chi2
from saf_photutils.engine.scene import Scene, pairs
from saf_photutils.filters.bank import MATCHED, FilterBank

# A peak's colours differ from the SED if the χ² that the SED cannot explain is significant at this
# many σ, and exceeds this share of the χ² that it explains. Lower values fit the knots of clouds,
# or the sources sought.
_ODD_COLOURS = (5.5, 0.01)

# Such a peak is foreign (subtracted, but not a row) if a point with a free flux in each band has
# this many times the Δχ² of the sought profile. Less takes compact clusters under a wrong beam for
# foreign points; more takes dusty points for clusters.
_FOREIGN_GAIN = 1.1

# Points of a deprojected colour are subtracted from this S/N. Lower fits the knots of cirrus for
# nothing; higher leaves some that bend the spectrum.
_CONTAMINANT_SNR = 15.0

# A contaminant that leaves this share of its height is wide, and its point is pinned, since that
# misfit would move it. Lower pins true points before they settle; higher lets wide ones wander.
_WIDE_MISFIT = 0.05


def odd_points(patch: Patch, bank: FilterBank) -> tuple[Array, Array]:
    """Return the peaks of the residual whose colours reject the SED, the strongest first.

    The results are their pixels, as (point, axis), and the value there of each of the bank's
    `colour_kernels`, as (kernel, point).
    """
    axes, kernels, fwhm = last_axes(patch.ndim), bank.colour_kernels, bank.points.shape.fwhm
    transform = fft.rfftn(patch.residual, axes=axes)
    products = ((transform * stamp_transform(k, patch.shape).conj()).sum(0) for k in kernels)
    scores = np.array([fft.irfftn(product, patch.shape, axes) for product in products])
    # Real skies are far from Gaussian in their brightest bands, so each map's scatter is measured.
    inner = scores[(slice(None), *patch.trusted)].reshape(len(scores), -1)[:, ::7]
    spread = np.maximum(np.quantile(np.abs(inner), 0.68, axis=1), 1).astype(np.float32)
    squares = np.square(scores / spread.reshape(-1, *[1] * patch.ndim))
    total, odd = squares.sum(axis=0), squares[1:].sum(axis=0)
    is_found = total == ndimage.maximum_filter(total, 2 * math.ceil(2 * fwhm) + 1)
    is_found &= odd > chance_chi2(_ODD_COLOURS[0], len(scores) - 1)
    points = np.argwhere(is_found & (odd > _ODD_COLOURS[1] * squares[0]))
    points = points[((points >= patch.lower) & (points < patch.upper)).all(axis=1)]
    if patch.has_holes and patch.missing is not None:
        # A band that has no data there says nothing about a colour.
        lost = gather(patch.missing, points, min(math.ceil(fwhm / 2), patch.margin))
        points = points[lost.mean(axis=axes).max(axis=1) < 0.5]
    points = points[np.argsort(-total[tuple(points.T)])]
    return points, scores[(slice(None), *points.T)]


def add_odd_colours(scene: Scene) -> int:
    """Try a point with free colours at each peak that rejects the SED, and count those taken.

    In a search for a profile, or with SEDs deprojected, those are foreign, and get no rows.
    """
    patch, plan, bank = scene.patch, scene.plan, scene.plan.bank
    n_colours = len(patch.bands) - len(bank.contaminant_points)
    if n_colours == 1 or not (plan.fits_colours or patch.defects[0].rejects):
        return 0
    pixels, scores = odd_points(patch, bank)
    if not plan.fits_colours:
        # With unequal beams, a wide source also rejects a point's SED, but its own matched filter
        # fits it better.
        sought = [
            project(patch.residual, pixels, kernel.radius, kernel.values.ravel()) / kernel.noise
            for kernel in (bank.kernel(scale, MATCHED) for scale in bank.scales)
        ]
        pixels = pixels[
            np.square(scores).sum(axis=0) > _FOREIGN_GAIN * np.square(sought).max(axis=0)
        ]
    if len(pixels) == 0:
        return 0
    priors, records = Priors(scene), scene.points(pixels, 1.0)
    records["has_colours"], records["is_foreign"] = True, not plan.fits_colours
    # The sign is that of the band in which the peak is most significant.
    stamp = bank.points.kernels[0].stamp
    stamp = resized(stamp, min(math.ceil(2 * bank.points.widths[0]), patch.margin), patch.ndim)
    stamp = stamp - stamp.mean(last_axes(patch.ndim), keepdims=True)
    contrasts = (gather(patch.residual, pixels, stamp.shape[-1] // 2) * stamp).sum(
        last_axes(patch.ndim)
    )
    norms = np.sqrt(
        np.square(stamp).sum(last_axes(patch.ndim))
        * bank.background.band_power(2 / bank.points.widths[0])
    )
    contrasts *= plan.tables.signs / norms
    records["height"] = np.take_along_axis(contrasts, np.abs(contrasts).argmax(axis=1)[:, None], 1)[
        :, 0
    ]
    distances, nearest = map(np.asarray, priors.tree.query(scene.rounded(pixels)))
    new = scene.append(records)
    near = scene.sources[np.minimum(nearest, max(priors.tree.n - 1, 0))]
    is_apart = (distances > 0.75 * records["fwhm"]) | (near["is_foreign"] != records["is_foreign"])
    moves = scene.attempt(
        pairs(np.full(is_apart.sum(), -1)), pairs(new[is_apart]), priors.of(records[is_apart])
    )
    scene.sources["is_stale"][np.unique(nearest[is_apart & (distances < 2 * near["fwhm"])])] = True
    scene.compact()
    return int(moves["is_taken"].sum())


def add_contaminants(scene: Scene) -> int:
    """Subtract the bright points of the deprojected colours, and return their number.

    That changes no amplitude. It keeps them out of the spectrum and of the fits, and leaves little
    to leak through a kernel that has been cut short.
    """
    bank, count = scene.plan.bank, 0
    for own, ratios in zip(
        bank.contaminant_points, bank.contaminants.ratios if bank.contaminants else (), strict=True
    ):
        each = KernelMap(scene.patch, own, own.scales[0], MATCHED)
        each.weigh()
        each.filter()
        positions, heights, snr = each.peaks((_CONTAMINANT_SNR, _CONTAMINANT_SNR))
        order = np.argsort(-np.abs(snr), kind="stable")
        # A wide contaminant gets one point: only a centred one is nulled exactly.
        is_same = scene.sources["holds_colours"] & np.isclose(scene.sources["colours"], ratios).all(
            axis=1
        )
        order = order[KDTree(scene.positions()[is_same]).query(positions[order])[0] > 2 * each.fwhm]
        records = scene.points(positions[order], heights[order])
        records["has_colours"] = records["holds_colours"] = records["is_foreign"] = True
        records["colours"] = ratios
        new = scene.append(records)
        moves = scene.attempt(pairs(np.full(len(new), -1)), pairs(new), _CONTAMINANT_SNR**2)
        count += moves["is_taken"].sum()
        if moves["is_taken"].any():
            each.filter()
            places, left, _ = each.peaks((_CONTAMINANT_SNR, _CONTAMINANT_SNR))
            near = KDTree(places).query_ball_point(positions[order], 2 * each.fwhm)
            misfits = [np.abs(left[rows]).max(initial=0) for rows in near] / np.abs(heights[order])
            scene.sources["is_pinned"][new] = misfits > _WIDE_MISFIT
    scene.compact()
    return int(count)


def list_foreign(scene: Scene) -> None:
    """Add the foreign points to the artifacts, each with the pixels where it exceeds the noise."""
    sources = scene.sources[scene.sources["is_foreign"]]
    if len(sources) == 0:
        return
    template = np.abs(scene.plan.bank.points.kernels[0].stamp).max(axis=0)
    strengths = as_sigmas(np.square(sources["snr"]), len(scene.patch.bands))
    for position, height, snr in zip(
        scene.positions(sources), sources["height"], strengths, strict=True
    ):
        offsets = np.argwhere(template >= min(1 / abs(height), template.max()))
        pixels = offsets - len(template) // 2 + np.rint(position).astype(int)
        scene.ledger.add(FOREIGN, pixels, np.sign(height) * snr, position)
