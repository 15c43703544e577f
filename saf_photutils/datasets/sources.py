"""Images of sources, with tables of the truth."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from saf_photutils._values import FloatArray, as_finite_array, as_number, as_shape
from saf_photutils.datasets.noise import Seed, make_noise
from saf_photutils.profiles import Profile, as_profile
from saf_photutils.spectra.base import Spectrum

# A source is painted out to where it falls below this share of its peak. A
# larger share leaves a step around bright sources; a smaller one costs time.
_FAINTEST = 1e-10
# Rounds of redrawing positions that are too close. More would barely pack them tighter.
_PLACING_ROUNDS = 300


def make_sources(
    shape: Sequence[int],
    profile: Any,
    n_sources: int | None = None,
    *,
    positions: ArrayLike | None = None,
    amplitudes: ArrayLike | None = None,
    amplitude_range: tuple[float, float] | None = None,
    scales: ArrayLike | None = None,
    scale_range: tuple[float, float] | None = None,
    border: float = 0,
    min_separation: float = 0,
    integer_positions: bool = False,
    periodic: bool = False,
    seed: Seed = None,
) -> tuple[FloatArray, QTable]:
    """Make a noiseless image of sources, sampled at the pixels' centres.

    Slowly falling wings are painted over the whole image.

    Parameters
    ----------
    shape : sequence of int
        The size of each of one to three axes, in array order.
    profile : `~saf_photutils.Profile`, astropy model, kernel or array
        The sources' shape, with its scale in pixels.
    n_sources : int, optional
        The number of sources to place at random.
    positions : array-like, optional
        In place of ``n_sources``: a row of (x, y, z), as far as there are
        axes, for each source.
    amplitudes : array-like, optional
        The central value of all sources or of each. The default is 1.
    amplitude_range : tuple of float, optional
        In place of ``amplitudes``: bounds between which to draw them uniformly.
    scales : array-like, optional
        The scale in pixels of all sources or of each. The default is the profile's.
    scale_range : tuple of float, optional
        In place of ``scales``: bounds between which to draw them uniformly.
    border : float, optional
        The least distance of random positions from the outermost pixels' centres.
    min_separation : float, optional
        The least distance between random positions.
    integer_positions : bool, optional
        Whether random positions lie on the centres of pixels.
    periodic : bool, optional
        Whether opposite edges join.
    seed : int or `~numpy.random.Generator`, optional
        The source of random numbers.

    Returns
    -------
    image : `~numpy.ndarray`
        The sum of the sources.
    truth : `~astropy.table.QTable`
        The columns ``x`` (and ``y``, ``z``), ``amplitude``, ``scale`` and
        ``flux``. As in a finder's catalogue, the flux is the sum over pixels,
        on the image or off it, within the profile's default flux radius. With
        no such radius, the sum reaches at most the image's size from the source.

    Examples
    --------
    >>> from saf_photutils import GaussianProfile, datasets
    >>> image, truth = datasets.make_sources(
    ...     (32, 64), GaussianProfile(3.0), positions=[(40, 10)], amplitudes=5
    ... )
    >>> print(image[10, 40], truth["flux"][0].round(1))
    5.0 51.0
    """
    shape, profile = as_shape(shape), as_profile(profile, "profile")
    if profile.ndim not in (None, len(shape)):
        raise ValueError(f"profile has {profile.ndim} axes, but shape is {shape}.")
    rng = np.random.default_rng(seed)
    if (n_sources is None) == (positions is None):
        raise ValueError("Give either n_sources or positions.")
    if positions is None:
        centres = _draw_positions(
            shape, n_sources, rng, border, min_separation, integer_positions, periodic
        )
    elif border or min_separation or integer_positions:
        raise ValueError(
            "border, min_separation and integer_positions apply to n_sources, not to positions."
        )
    else:
        centres = _given_positions(positions, len(shape))

    count = len(centres)
    heights = _values("amplitude", amplitudes, amplitude_range, 1.0, count, rng)
    sizes = _values("scale", scales, scale_range, profile.scale, count, rng)
    if np.any(sizes <= 0):
        raise ValueError(f"scales must be positive, not {sizes.min():g}.")

    image, fluxes = np.zeros(shape), np.zeros(count)
    reach = _reach(profile)
    for index, (centre, height, size) in enumerate(zip(centres, heights, sizes, strict=True)):
        region, offsets = _footprint(shape, centre, reach * size, periodic)
        image[region] += height * profile.sample([offset / size for offset in offsets])
        fluxes[index] = height * _flux(profile, centre, size, reach, shape)
    columns = dict(zip("xyz", centres.T[::-1], strict=False))
    return image, QTable(columns | {"amplitude": heights, "scale": sizes, "flux": fluxes})


def make_field(
    shape: Sequence[int],
    profile: Any,
    spectrum: Spectrum,
    n_sources: int | None = None,
    *,
    periodic: bool = False,
    seed: Seed = None,
    **source_options: Any,
) -> tuple[FloatArray, QTable]:
    """Make an image of sources on Gaussian noise.

    Parameters
    ----------
    shape, profile, n_sources, periodic, seed
        As for `make_sources`.
    spectrum : `~saf_photutils.Spectrum`
        The noise's power, as for `make_noise`.
    **source_options
        Any other keyword of `make_sources`.

    Returns
    -------
    image : `~numpy.ndarray`
        The sources plus the noise.
    truth : `~astropy.table.QTable`
        The sources, as `make_sources` lists them.

    Examples
    --------
    >>> from saf_photutils import GaussianProfile, PowerLawSpectrum, datasets
    >>> cirrus = PowerLawSpectrum(3, amplitude=0.1, white=1)
    >>> image, truth = datasets.make_field(
    ...     (128, 128), GaussianProfile(3.0), cirrus, 20, amplitude_range=(2, 10), seed=1
    ... )
    >>> len(truth), truth.colnames
    (20, ['x', 'y', 'amplitude', 'scale', 'flux'])
    """
    rng = np.random.default_rng(seed)
    # The noise is drawn first, so that a seed gives the same noise under any sources.
    noise = make_noise(shape, spectrum, seed=rng, periodic=periodic)
    image, truth = make_sources(
        shape, profile, n_sources, periodic=periodic, seed=rng, **source_options
    )
    return noise + image, truth


def _given_positions(positions: ArrayLike, ndim: int) -> FloatArray:
    """Return positions in array order, one row a source."""
    rows = as_finite_array(positions, "positions")
    if rows.ndim < 2 and (ndim == 1 or rows.size in (0, ndim)):
        rows = rows.reshape(-1, ndim)
    if rows.ndim != 2 or rows.shape[1] != ndim:
        raise ValueError(f"positions must have the shape (n, {ndim}), not {rows.shape}.")
    return rows[:, ::-1]


def _draw_positions(
    shape: tuple[int, ...],
    count: object,
    rng: np.random.Generator,
    border: float,
    separation: float,
    integer: bool,
    periodic: bool,
) -> FloatArray:
    """Draw positions in array order, one row a source."""
    if not isinstance(count, numbers.Integral) or int(count) < 0:
        raise ValueError(f"n_sources must be a whole number of at least 0, not {count!r}.")
    separation = as_number(separation, "min_separation", at_least=0)
    low = as_number(border, "border", at_least=0)
    low = math.ceil(low) if integer else low
    high = np.array(shape) - 1 - low
    if high.min() < low:
        raise ValueError(f"border={border} leaves no room in the shape {shape}.")

    points = np.empty((int(count), len(shape)))
    crowded = np.arange(len(points))
    for _ in range(_PLACING_ROUNDS):
        size = (crowded.size, len(shape))
        points[crowded] = (
            rng.integers(int(low), high + 1, size) if integer else rng.uniform(low, high, size)
        )
        if not separation:
            return points
        # Accepted points go first, so that the newer point of each close pair is redrawn.
        points = np.concatenate([np.delete(points, crowded, axis=0), points[crowded]])
        tree = KDTree(points, boxsize=np.array(shape, float)) if periodic else KDTree(points)
        pairs = tree.query_pairs(separation * (1 - 1e-12), output_type="ndarray")
        crowded = np.unique(pairs[:, 1])
        if not crowded.size:
            return points
    raise ValueError(
        f"n_sources={count} do not fit in the shape {shape} with min_separation={separation:g}."
    )


def _values(
    name: str, given: Any, bounds: Any, default: Any, count: int, rng: np.random.Generator
) -> FloatArray:
    """Return one value a source: drawn between bounds, as given, or the default."""
    if bounds is not None:
        if given is not None:
            raise ValueError(f"Give {name}s or {name}_range, not both.")
        limits = _plain(bounds, f"{name}_range")
        if limits.shape != (2,) or limits[0] > limits[1]:
            raise ValueError(f"{name}_range must be (lowest, highest), not {bounds!r}.")
        return rng.uniform(limits[0], limits[1], count)
    values = _plain(default, f"profile's {name}") if given is None else _plain(given, f"{name}s")
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name}s must be one value or {count}, not of shape {values.shape}.")
    return np.full(count, values)


def _plain(values: Any, name: str) -> FloatArray:
    """Return finite numbers, allowing no unit but pixels."""
    in_pixels = isinstance(values, u.Quantity) and values.unit == u.pix
    return as_finite_array(values.value if in_pixels else values, name)


def _reach(profile: Profile) -> float:
    """Return the radius, in scales, beyond which the profile is negligible."""
    x = profile.relative_fwhm * np.geomspace(0.1, 1e6, 200)
    with np.errstate(over="ignore"):
        last = np.flatnonzero(np.abs(profile.evaluate(x)) > _FAINTEST)[-1]
    # The margin covers the grid's step, and the corners of a shape that is not round.
    return float(1.25 * x[last])


def _footprint(
    shape: tuple[int, ...], centre: FloatArray, radius: float, periodic: bool
) -> tuple[tuple[Any, ...], tuple[FloatArray, ...]]:
    """Return the index of the pixels around a source, and their offsets from it."""
    pixels, offsets = [], []
    for size, at in zip(shape, centre, strict=True):
        axis = np.arange(max(math.ceil(at - radius), 0), min(math.floor(at + radius) + 1, size))
        offset = axis - at
        if periodic:
            offset = (np.arange(size) - at + size / 2) % size - size / 2
            axis = np.flatnonzero(np.abs(offset) <= radius)
            offset = offset[axis]
        pixels.append(axis)
        offsets.append(offset)
    # Slices are several times faster, and fit unless the source wraps around.
    if all(axis.size and axis[-1] - axis[0] == axis.size - 1 for axis in pixels):
        return tuple(slice(axis[0], axis[-1] + 1) for axis in pixels), np.ix_(*offsets)
    return np.ix_(*pixels), np.ix_(*offsets)


def _flux(
    profile: Profile, centre: FloatArray, scale: float, reach: float, shape: tuple[int, ...]
) -> float:
    """Sum a source of unit amplitude over pixels, on the image or off it."""
    bound = profile.default_flux_radius
    radius = scale * (reach if bound is None else bound)
    extents = [min(radius, size) if bound is None else radius for size in shape]
    offsets = np.ix_(
        *(
            np.arange(math.ceil(at - extent), math.floor(at + extent) + 1) - at
            for at, extent in zip(centre, extents, strict=True)
        )
    )
    inside = sum(offset**2 for offset in offsets) <= radius**2
    return float(np.sum(profile.sample([offset / scale for offset in offsets]), where=inside))
