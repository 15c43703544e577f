"""The finders on observed images, against published catalogues. Tests and benchmarks share it."""

import warnings

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, NDData
from astropy.stats import gaussian_fwhm_to_sigma, mad_std, sigma_clipped_stats
from astropy.table import Table
from photutils.background import Background2D
from photutils.detection import DAOStarFinder
from photutils.utils import NoDetectionsWarning
from scipy import ndimage
from scipy.spatial import KDTree

import saf_photutils as saf
from saf_photutils.io.catalog_table import Catalog

FINDERS = (saf.MatchedFinder, saf.ScaleAdaptiveFinder, saf.WaveletFinder)
HFI_GHZ = (100, 143, 217, 353, 545, 857)
HFI_BEAMS = [9.66, 7.27, 5.01, 4.86, 4.84, 4.63] * u.arcmin
YMAP_BEAM = 10 * u.arcmin
CLUSTER_SCALES = np.geomspace(2, 32, 9) * u.arcmin
COMA = SkyCoord(194.93, 27.95, unit="deg")
ABELL_907 = SkyCoord(149.5923, -11.0597, unit="deg")
# Model-labelled: five stars, and the brightest one's companion.
SAAO_STARS = [(169, 38), (451, 434), (402, 316), (123, 497), (334, 440), (451, 422)]
XMM_OBSERVATIONS = ("0201903501", "0404910601")
XMM_PIXEL, XMM_BEAM = [4.35, 8] * u.arcsec
XMM_SCALES = [2, 4, 8, 16, 32, 64] * u.arcsec
# In pixels: a detection this near to zero exposure has a gap in its core.
GAP_DISTANCE = 3
# The likelihood significance, in σ, that confirms a detection. It differs from the finder's S/N by
# about 0.5, so more would reject real sources at the cut of 5. Less would confirm the highest noise
# peaks of a field.
LEAST_EXCESS = 4.5


def pixels(table):
    table = Catalog(table)
    return np.column_stack([table["x_centroid"], table["y_centroid"]])


def share_within(points, others, distance):
    return float(np.mean(KDTree(others).query(points)[0] <= distance))


def spitzer(folder, finder_class):
    """Count the GLIMPSE stars, of 224, that a finder recovers within 1.2 arcsec, and its rows."""
    image = saf.open_image(folder / "spitzer_example_image.fits")
    ccd = CCDData(image.data, unit=image.unit, wcs=image.wcs, mask=~np.isfinite(image.data))
    background = Background2D(ccd, 64, mask=ccd.mask, exclude_percentile=30)
    stars = Table.read(folder / "spitzer_example_catalog.xml")
    stars = SkyCoord(u.Quantity(stars["l"]), u.Quantity(stars["b"]), frame="galactic")
    if finder_class is DAOStarFinder:
        finder = DAOStarFinder(5 * background.background_rms_median, 2.2)
        found = finder(ccd.data * ccd.unit - background.background, mask=ccd.mask)
    else:
        found = finder_class(fwhm=2.2)(ccd, background=background)
    offsets = stars.match_to_catalog_sky(ccd.wcs.pixel_to_world(*pixels(found).T))[1]
    return {"GLIMPSE stars": int(np.sum(offsets < 1.2 * u.arcsec)), "Rows": len(found)}


def m67(folder):
    """Agreement with DAOStarFinder on a photographic plate of M67, within 3 pixels."""
    data = fits.getdata(folder / "M6707HH.fits").astype(float)
    _, median, std = sigma_clipped_stats(data)
    data -= median
    uncut = DAOStarFinder(5 * std, 3.0, min_separation=0)
    everything = (-np.inf, np.inf)
    if hasattr(uncut, "sharpness_range"):
        uncut.sharpness_range = uncut.roundness_range = everything
    else:
        (uncut.sharplo, uncut.sharphi) = (uncut.roundlo, uncut.roundhi) = everything
    # The separation is photutils 3's default, which photutils 2 lacks.
    theirs = pixels(DAOStarFinder(5 * std, 3.0, min_separation=7.5)(data))
    ours = pixels(saf.ScaleAdaptiveFinder(5 * std, 3.0)(data))
    deep = pixels(saf.ScaleAdaptiveFinder(fwhm=3.0, n_sigma=5)(data))
    return {
        "DAOStarFinder's stars found with threshold": share_within(theirs, ours, 3),
        "DAOStarFinder's stars found with n_sigma=5": share_within(theirs, deep, 3),
        "Our rows that DAOStarFinder finds with no cuts": share_within(
            ours, pixels(uncut(data)), 3
        ),
    }


def radio(folder):
    """Compare flux densities with those of PyBDSF's sources above S/N 10."""
    image = NDData(saf.open_image(folder / "radio" / "image.fits"), unit="Jy/beam")
    beam = image.meta["BMAJ"] * u.deg
    ours = saf.MatchedFinder(fwhm=beam)(image)
    theirs = Table.read(folder / "radio" / "pybdsf.fits")
    theirs = theirs[theirs["Peak_flux"] > 10 * theirs["Isl_rms"]]
    places = SkyCoord(theirs["RA"].value, theirs["DEC"].value, unit="deg", frame="fk5")
    rows, offsets, _ = places.match_to_catalog_sky(ours["sky_centroid"])
    # No source is narrower than the beam, so a total below the peak is an error of the fit.
    totals = np.maximum(theirs["Total_flux"].value, theirs["Peak_flux"].value)
    ratios = ours["flux_density"][rows].to_value(u.Jy) / totals
    ratios = np.asarray(ratios)[offsets < beam / 2]
    return {
        "PyBDSF's sources": len(theirs),
        "Found within half a beam": len(ratios),
        "Flux density over PyBDSF's": float(np.median(ratios)),
        "Scatter of that": float(mad_std(ratios)),
    }


def against_psz2(folder, found, wcs):
    psz2 = Table.read(folder / "planck" / "psz2.csv")
    known = np.column_stack(wcs.world_to_pixel(SkyCoord(psz2["ra"], psz2["dec"], unit="deg")))
    distance, nearest = KDTree(pixels(found)).query(known)
    matched = distance <= 3
    is_isolated = KDTree(known).query(known, 2)[0][:, 1] > 30
    ratios = (found["snr"][nearest] / psz2["snr"])[matched & is_isolated]
    return {
        "PSZ2 clusters": len(set(nearest[matched])),
        "Other detections": len(found) - len(set(nearest[matched])),
        "Sources on Coma": int(np.sum(found["sky_centroid"].separation(COMA) < 20 * u.arcmin)),
        "Lowest S/N over PSZ2's": float(ratios.min()),
        "Highest S/N over PSZ2's": float(ratios.max()),
    }


def cluster_finder(**settings):
    return saf.MatchedFinder(
        profile=saf.GNFWProfile(4 * u.arcmin), scales=CLUSTER_SCALES, **settings
    )


def ymap(folder):
    """PSZ2 clusters in the Planck y map, at S/N 5 and within 3 pixels."""
    image = saf.open_image(folder / "planck" / "ymap.fits")
    return against_psz2(folder, cluster_finder(psf=YMAP_BEAM)(image), image.wcs)


def six_bands(folder):
    """PSZ2 clusters in the six HFI bands, at S/N 5 and within 3 pixels."""
    bands = [saf.open_image(folder / "planck" / f"hfi_{ghz}.fits") for ghz in HFI_GHZ]
    finder = cluster_finder(psf=HFI_BEAMS, sed=saf.thermal_sz(HFI_GHZ * u.GHz, "MJy/sr"))
    return against_psz2(folder, finder(bands), bands[0].wcs)


def xmm_maps(folder, observation):
    """Return the counts, as `NDData`, and the exposure."""
    counts, exposure = (
        saf.open_image(folder / "xmm" / f"{observation}_{name}.fits.gz")
        for name in ("counts", "exposure")
    )
    return counts, np.asarray(exposure.data)


def xmm_search(counts, exposure, wcs):
    finder = saf.MatchedFinder(
        profile=saf.BetaProfile(10 * u.arcsec, emission="xray"),
        scales=XMM_SCALES,
        psf=XMM_BEAM,
        statistic="poisson",
    )
    return finder(counts, exposure=exposure, wcs=wcs)


def likelihood_significance(counts, exposure, position):
    """Return sqrt(2 Δ ln L) for a source at ``position``, at its best flux and core radius.

    The raw counts are fitted with exposure times sky. Nothing is filtered, filled in or divided
    by the exposure, so a gap cannot produce an excess. The sky is taken beyond three core radii.
    """
    y, x = np.indices(counts.shape)
    radius = np.hypot(x - position[0], y - position[1])
    beam = (XMM_BEAM / XMM_PIXEL).value * gaussian_fwhm_to_sigma
    fluxes = np.geomspace(1e-4, 1, 200)[:, np.newaxis]
    best = 0.0
    for core in (XMM_SCALES / XMM_PIXEL).value:
        reach = max(12, 3 * core)
        ring, inside = (radius > reach) & (radius < 2.5 * reach), (radius <= reach) & (exposure > 0)
        sky = counts[ring].sum() / exposure[ring].sum()
        shape = ndimage.gaussian_filter((1 + (radius / core) ** 2) ** -1.5, beam)
        source = fluxes * shape[inside] / shape.sum()
        gains = np.log1p(source / sky) @ counts[inside] - source @ exposure[inside]
        best = max(best, gains.max())
    return float(np.sqrt(2 * best))


def xmm(folder, observation):
    """Abell 907 in an XMM-Newton observation, and the detections beside gaps or the edge."""
    image, exposure = xmm_maps(folder, observation)
    counts = np.asarray(image.data)
    found = xmm_search(counts, exposure, image.wcs)
    offsets = found["sky_centroid"].separation(ABELL_907).arcsec
    cluster = found[offsets.argmin()]
    x, y = np.rint(pixels(found)).astype(int).T
    beside_gap = pixels(found)[ndimage.distance_transform_edt(exposure > 0)[y, x] <= GAP_DISTANCE]
    excess = np.array([likelihood_significance(counts, exposure, at) for at in beside_gap])
    return {
        "Sources": len(found),
        "Offset from Abell 907 (″)": float(offsets.min()),
        "Sources within 1′ of it": int(np.sum(offsets < 60)),
        "Its core radius (″)": float(cluster["scale"].to_value(u.arcsec)),
        "Its extent_snr": float(cluster["extent_snr"]),
        "Beside a gap, confirmed": int(np.sum(excess >= LEAST_EXCESS)),
        "Beside a gap, not confirmed": int(np.sum(excess < LEAST_EXCESS)),
    }


def xmm_blank(folder, observation, seed):
    """Count the detections on a source-free sky seen through an observation's exposure map."""
    image, exposure = xmm_maps(folder, observation)
    counts = np.asarray(image.data)
    y, x = np.indices(counts.shape)
    centre = image.wcs.world_to_pixel(ABELL_907)
    outskirts = np.hypot(x - centre[0], y - centre[1]) > 100
    rate = counts[outskirts].sum() / exposure[outskirts].sum()
    blank = np.random.default_rng(seed).poisson(rate * exposure)
    with warnings.catch_warnings(action="ignore", category=NoDetectionsWarning):
        found = xmm_search(blank, exposure, image.wcs)
    return 0 if found is None else len(found)


def m67_tops(folder, level=11_500, count=50):
    """Return three arrays that describe the largest saturated regions of the M67 plate.

    They are whether each region is round, the number of detections in it, and the distance in
    pixels from its centroid to the nearest detection.
    """
    data = fits.getdata(folder / "M6707HH.fits")
    points = pixels(saf.MatchedFinder()(data))
    labels = ndimage.label(data > level)[0]
    under = labels[tuple(np.rint(points).astype(int).T[::-1])]
    tops = []
    for label in np.argsort(-np.bincount(labels.ravel())[1:], kind="stable")[:count] + 1:
        top = np.argwhere(labels == label)[:, ::-1]
        minor, major = np.sqrt(np.linalg.eigvalsh(np.cov(top.T)))
        offset = np.linalg.norm(points - top.mean(axis=0), axis=1).min()
        tops.append((major < 1.2 * minor, np.count_nonzero(under == label), offset))
    return tuple(map(np.array, zip(*tops, strict=True)))


def saao(folder):
    """The catalogue and the artifacts of an untrimmed frame."""
    return saf.MatchedFinder().analyze(fits.getdata(folder / "saao_raw.fits.gz"))
