"""A simulated cirrus field, searched by each finder and by DAOStarFinder."""

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from photutils.detection import DAOStarFinder
from scipy.spatial import KDTree

import saf_photutils
from saf_photutils import GaussianProfile, PowerLawSpectrum, datasets
from saf_photutils.cli.options import FINDERS
from saf_photutils.io.catalog_table import Catalog

SIZE = 512
N_SOURCES = 250
FWHM = 3.0
N_FALSE = 5

# The matching radius between a detection and a true source, in FWHM. A smaller one counts noisy
# centroids as false; a larger one matches noise peaks to sources.
_MATCH_RADIUS = 0.7
# Detection thresholds for our finders (S/N) and for DAOStarFinder (data units). Every finder makes
# well over N_FALSE false detections at these, so only its ranking matters. Higher thresholds would
# cut its list short; lower ones only take longer.
_N_SIGMA, _THRESHOLD = 3.0, 2.0


def run_demo() -> None:
    """Print how many sources each finder ranks above its first few false detections."""
    image, truth = datasets.make_field(
        (SIZE, SIZE),
        GaussianProfile(FWHM),
        PowerLawSpectrum(3, amplitude=2.0, white=1.0),
        N_SOURCES,
        amplitude_range=(2, 9),
        border=3 * FWHM,
        min_separation=4 * FWHM,
        seed=2002,
    )
    print(
        f"{N_SOURCES} faint sources of FWHM {FWHM:g} on {SIZE} x {SIZE} pixels of simulated cirrus."
    )
    print(
        f"Sources recovered with {N_FALSE} false detections, given only the image and the FWHM:\n"
    )
    stars = DAOStarFinder(_THRESHOLD, FWHM)(image - np.median(image))
    print(f"  {'DAOStarFinder':<20}{count_recovered(stars, -stars['daofind_mag'], truth):>4}")
    for name in FINDERS.values():
        sources = getattr(saf_photutils, name)(fwhm=FWHM, n_sigma=_N_SIGMA)(image)
        print(f"  {name:<20}{count_recovered(sources, sources['snr'], truth):>4}")
    print("\nOn your own image: saf-find IMAGE")


def count_recovered(catalog: Table, strength: ArrayLike, truth: Table) -> int:
    """Count the true sources that rank, by ``strength``, above false detection `N_FALSE` + 1."""
    ranked = Catalog(catalog)[np.argsort(-np.asarray(strength))]
    tree = KDTree(np.column_stack([truth["x"], truth["y"]]))
    distance, nearest = tree.query(np.column_stack([ranked["x_centroid"], ranked["y_centroid"]]))
    matched = np.flatnonzero(np.asarray(distance) <= _MATCH_RADIUS * FWHM)
    # A second detection of one source is a false one.
    is_true = np.zeros(len(ranked), bool)
    is_true[matched[np.unique(np.asarray(nearest)[matched], return_index=True)[1]]] = True
    return int(np.count_nonzero(is_true & (np.cumsum(~is_true) <= N_FALSE)))
