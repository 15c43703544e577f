"""The three simulations of Herranz et al. (2002)."""

from dataclasses import dataclass

import numpy as np
from astropy.table import QTable

from saf_photutils._values import FloatArray
from saf_photutils.datasets.noise import Seed
from saf_photutils.datasets.sources import make_field
from saf_photutils.profiles import MultiquadricProfile
from saf_photutils.spectra.models import PowerLawSpectrum

# The profile, the range of core radii, the background and the searched scales.
# The paper states no noise levels: these give the dispersions of its filtered maps.
_SETTINGS = {
    1: (MultiquadricProfile(1.0), None, PowerLawSpectrum(3, 0.0039), None),
    2: (MultiquadricProfile(1.5), (0.5, 2.0), PowerLawSpectrum(3, 0.0030), np.arange(1, 11) / 4),
    3: (
        MultiquadricProfile(3.0, index=1.5),
        (2.0, 4.5),
        PowerLawSpectrum(0, 0.081),
        np.arange(12, 52) / 10,
    ),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """One map from `paper_simulation`, with what is needed to search it.

    Examples
    --------
    >>> from saf_photutils import datasets
    >>> datasets.paper_simulation(1, seed=0).spectrum
    PowerLawSpectrum(gamma=3.0, amplitude=0.0039, white=0.0)
    """

    #: The sources plus the background.
    image: FloatArray
    #: The sources, as `make_sources` lists them.
    truth: QTable
    #: The sources' profile, at the core radius for which the paper shows its filtered map.
    profile: MultiquadricProfile
    #: The background's true spectrum.
    spectrum: PowerLawSpectrum
    #: The core radii that the paper searched, or `None` where the size is known.
    scales: tuple[float, ...] | None


def paper_simulation(number: int, *, seed: Seed = None) -> Simulation:
    r"""Make a map like one of the three in Herranz et al. (2002).

    Each is periodic and 512 pixels square. It has 100 multiquadric sources on
    the centres of distinct pixels, with amplitudes uniform from 0.1 to 1.

    ====== ===== =========== =========================
    number index core radius background
    ====== ===== =========== =========================
    1      1/2   1           :math:`0.0039 \, q^{-3}`
    2      1/2   0.5 to 2    :math:`0.0030 \, q^{-3}`
    3      3/2   2 to 4.5    white, of variance 0.081
    ====== ===== =========== =========================

    Parameters
    ----------
    number : {1, 2, 3}
        The simulation.
    seed : int or `~numpy.random.Generator`, optional
        The source of random numbers.

    Returns
    -------
    Simulation
        The image, the truth, and the settings with which to search it.

    Examples
    --------
    >>> from saf_photutils import datasets
    >>> simulation = datasets.paper_simulation(2, seed=0)
    >>> simulation.image.shape, len(simulation.truth), simulation.scales[:3]
    ((512, 512), 100, (0.25, 0.5, 0.75))
    """
    if number not in tuple(_SETTINGS):
        raise ValueError(f"number must be 1, 2 or 3, not {number!r}.")
    profile, scale_range, spectrum, grid = _SETTINGS[number]
    image, truth = make_field(
        (512, 512),
        profile,
        spectrum,
        100,
        amplitude_range=(0.1, 1.0),
        scale_range=scale_range,
        min_separation=1,
        integer_positions=True,
        periodic=True,
        seed=seed,
    )
    scales = None if grid is None else tuple(grid.tolist())
    return Simulation(image, truth, profile, spectrum, scales)
