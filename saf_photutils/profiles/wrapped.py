"""Astropy models, kernels and arrays as profiles."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.convolution import Kernel
from astropy.modeling import CompoundModel, Model
from numpy.typing import ArrayLike
from scipy import ndimage, optimize

from saf_photutils._values import FloatArray, as_finite_array, is_instance
from saf_photutils.profiles.base import Profile, as_length, half_maximum_radii

# What astropy and photutils call a model's centre, in array order.
_CENTRE_PARAMETERS: dict[int, Sequence[Sequence[str]]] = {
    1: [("x_0",), ("mean",)],
    2: [("y_0", "x_0"), ("y_mean", "x_mean")],
}
# Half-widths of the grids on which a model with no stated centre is searched
# for its peak. Narrow grids resolve narrow peaks; wide ones reach far ones.
_PEAK_SEARCH_REACH = (4.0, 64.0, 512.0, 4096.0)
_PEAK_SEARCH_POINTS = 257
# An array whose middle is below this fraction of its peak is a ring, or is off centre.
_FAINTEST_CENTRE = 0.02
# It counts as a ring if its centroid is within this fraction of its radius from the middle.
_RING_OFFSET = 0.3
# The number of rays in a mean over directions, by dimension. Fewer misjudge a thin ellipse's area.
_N_RAYS = {2: 64, 3: 512}


def as_profile(obj: object, name: str) -> Profile:
    """Return a profile, an astropy model, a kernel or an array as a profile.

    Errors call the object ``name``.
    """
    if isinstance(obj, Profile):
        return obj
    if isinstance(obj, Model):
        return ModelProfile(obj, name)
    if isinstance(obj, Kernel):
        return ArrayProfile(obj.array, name)
    if isinstance(obj, np.ndarray | list | tuple):
        return ArrayProfile(obj.value if isinstance(obj, u.Quantity) else obj, name)
    raise TypeError(
        f"{name} must be a Profile, an astropy model, a Kernel or an array, not {obj!r}."
    )


class _WrappedProfile(Profile):
    """A shape with no symmetry, whose scale is its equivalent FWHM.

    That is the diameter of the interval, disc or ball that is as large as
    the region above half the central value.
    """

    is_radial = False
    relative_fwhm = 1.0
    ndim: int
    #: The flux at a central value of 1, in scales², if it is not simply the shape's integral.
    total: float | None = None

    def _measure(self, name: str, unit: u.UnitBase | None = None) -> None:
        """Set the central value and the scale. `_raw` must be usable before this is called."""
        rays = _rays(self.ndim)
        self._central = float(self._raw([np.zeros(1)] * self.ndim)[0])
        if not 0 < self._central < math.inf:
            raise ValueError(f"{name} must be positive at its centre, not {self._central:g}.")
        radii = half_maximum_radii(
            lambda r: self._raw([r * ray for ray in rays]) / self._central, name
        )
        self._width = 2 * float(np.mean(radii**self.ndim) ** (1 / self.ndim))
        self.scale = as_length(self._width if unit is None else self._width * unit, name)

    @abstractmethod
    def _raw(self, offsets: Sequence[FloatArray]) -> FloatArray:
        """Return the wrapped object's values at offsets in its own coordinates."""

    def sample(self, offsets: Sequence[ArrayLike]) -> FloatArray:
        """Return the values at offsets from the centre, in array order and in scales."""
        if len(offsets) != self.ndim:
            raise ValueError(f"This profile has {self.ndim} axes, not {len(offsets)}.")
        own = [self._width * np.asarray(offset, dtype=float) for offset in offsets]
        return self._raw(own) / self._central

    def evaluate(self, x: FloatArray) -> FloatArray:
        """Return the mean over directions at radius ``x``, in units of the scale."""
        offsets = [np.multiply.outer(x, ray) for ray in _rays(self.ndim)]
        return np.asarray(self.sample(offsets).mean(axis=-1))


class ArrayProfile(_WrappedProfile):
    """A cubic spline through an array's values, and through zeros around it."""

    def __init__(self, array: Any, name: str) -> None:
        if self._load(array, name, 1):
            self._measure_from_peak(name)
        else:
            self._measure(name)

    def _load(self, array: Any, name: str, oversampling: ArrayLike) -> bool:
        """Build the spline, and return whether the array is a ring with a dark centre."""
        values = as_finite_array(array, name)
        if not 1 <= values.ndim <= 3 or values.size == 0:
            raise ValueError(f"{name} must have 1 to 3 axes, none empty, not shape {values.shape}.")
        if values.max() <= 0:
            raise ValueError(f"{name} has no positive peak: its maximum is {values.max():g}.")
        self.ndim = values.ndim
        self._shape, self._highest = values.shape, float(values.max())
        self._oversampling = np.broadcast_to(oversampling, self.ndim).astype(float)
        self._spline = ndimage.spline_filter(np.pad(values, 1), mode="mirror")
        if self._raw([np.zeros(1)] * self.ndim)[0] >= _FAINTEST_CENTRE * self._highest:
            return False
        bright = np.argwhere(values > self._highest / 2) - np.subtract(values.shape, 1) / 2
        radius = np.linalg.norm(bright, axis=1).mean()
        if np.linalg.norm(bright.mean(axis=0)) > _RING_OFFSET * radius:
            peak = tuple(map(int, np.unravel_index(values.argmax(), values.shape)))
            raise ValueError(
                f"{name} must be centred on the middle of its array, but it peaks at index "
                f"{peak} of shape {values.shape} and is faint in the middle."
            )
        return True

    def _measure_from_peak(self, name: str) -> None:
        """Make the peak 1, and take the scale from the outer contour at half of that."""
        rays, middle = _rays(self.ndim), np.subtract(self._spline.shape, 1) / 2
        bright = (np.argwhere(self._spline > self._highest / 4) - middle) / self._oversampling
        radii = np.linspace(0, np.linalg.norm(bright, axis=1).max() + 1, 80)
        values = self._raw([np.multiply.outer(ray, radii) for ray in rays])
        self._central = max(self._highest, float(values.max()))
        values = values / self._central - 0.5
        values[:, 0] = np.abs(values[:, 0])
        last = len(radii) - 2 - (values[:, -2::-1] >= 0).argmax(axis=1)
        inner, outer = (values[np.arange(len(values)), last + step] for step in (0, 1))
        crossings = radii[last] + radii[1] * inner / (inner + np.abs(outer))
        self._width = 2 * float(np.mean(crossings**self.ndim) ** (1 / self.ndim))
        self.scale = as_length(self._width, name)

    def _raw(self, offsets: Sequence[FloatArray]) -> FloatArray:
        offsets = [o * factor for o, factor in zip(offsets, self._oversampling, strict=True)]
        grids = np.broadcast_arrays(*offsets)
        # The spline reaches 0 at the padding, so cutting it there leaves no step.
        reach = [(size + 1) / 2 for size in self._shape]
        inside = np.ones(grids[0].shape, dtype=bool)
        for offset, limit in zip(offsets, reach, strict=True):
            inside &= np.abs(offset) < limit
        indices = [grid[inside] + limit for grid, limit in zip(grids, reach, strict=True)]
        values = np.zeros(inside.shape)
        values[inside] = ndimage.map_coordinates(
            self._spline, indices, mode="mirror", prefilter=False
        )
        return values

    def __repr__(self) -> str:
        return f"<array of shape {self._shape}, FWHM {self.scale:.4g}>"


class ModelProfile(_WrappedProfile):
    """An astropy model of one or two coordinates, moved to the origin."""

    def __init__(self, model: Model, name: str) -> None:
        if model.n_inputs not in (1, 2) or model.n_outputs != 1 or len(model) != 1:
            raise ValueError(
                f"{name} must be a single model with one or two inputs and one output, "
                f"not {model!r}."
            )
        if not np.isfinite(model.parameters).all():
            raise ValueError(f"{name} has parameters that are not finite: {model!r}.")
        self.ndim = model.n_inputs
        self._model = copy.deepcopy(model)
        for part in _parts(self._model):
            # Beyond their samples, photutils' image models may give NaN, a constant or a spline's
            # extrapolation. A source has no light there.
            if is_instance(part, "photutils.psf", "ImagePSF", "GriddedPSFModel"):
                part.fill_value = 0.0
        self._unit = next(iter((model.input_units or {}).values()), None)
        self._centre = self._stated_centre(model) or self._peak()
        self._measure(name, self._unit)
        # photutils' models have a flux, of which an image's stamp may hold only a part.
        flux_name = getattr(model, "flux_name", "flux")
        if flux_name in model.param_names and self._unit is None:
            self.total = getattr(model, flux_name).value / self._central / self._width**self.ndim
        # Models compare by identity, so equality rests on their values.
        radii = np.geomspace(0.01, 30, 24)[:, np.newaxis]
        self._fingerprint = as_finite_array(
            self.sample([radii * ray for ray in _rays(self.ndim)]), name
        )

    def _at(self, position: Sequence[Any]) -> FloatArray:
        """Return the model's values at positions in array order."""
        grids = np.broadcast_arrays(*position[::-1])
        inputs = [np.array(grid, dtype=float).ravel() for grid in grids]
        if self._unit is not None:
            inputs = [values << self._unit for values in inputs]
        return np.asarray(self._model(*inputs), dtype=float).reshape(grids[0].shape)

    def _raw(self, offsets: Sequence[FloatArray]) -> FloatArray:
        return self._at([offset + at for offset, at in zip(offsets, self._centre, strict=True)])

    def _stated_centre(self, model: Model) -> tuple[float, ...] | None:
        for names in _CENTRE_PARAMETERS[self.ndim]:
            if set(names) <= set(model.param_names):
                parameters = [getattr(model, name) for name in names]
                return tuple(
                    float(p.value if p.unit is None else p.quantity.to_value(self._unit))
                    for p in parameters
                )
        return None

    def _peak(self) -> tuple[float, ...]:
        """Search around the origin and the components' centres for the highest point."""
        parts = _parts(self._model)
        origin = (0.0,) * self.ndim
        centres = sorted({self._stated_centre(part) or origin for part in parts} | {origin})
        steps = np.linspace(-1, 1, _PEAK_SEARCH_POINTS)
        grid = np.reshape(np.meshgrid(*[steps] * self.ndim), (self.ndim, -1)).T
        # The centres come first, so that they win the tie on a flat top.
        points = np.concatenate(
            [centres, *(at + reach * grid for at in centres for reach in _PEAK_SEARCH_REACH)]
        )
        with np.errstate(all="ignore"):
            values = np.nan_to_num(self._at(list(points.T)), nan=-np.inf)
            start, height = points[values.argmax()], values.max()
            if height <= 0:
                return origin
            simplex = start + np.vstack([np.zeros(self.ndim), np.eye(self.ndim) / 4])

            def depth(point: FloatArray) -> float:
                return float(-float(self._at(list(point))) / height)

            best = optimize.minimize(
                depth,
                start,
                method="Nelder-Mead",
                options={"initial_simplex": simplex, "xatol": 1e-7, "fatol": 1e-14},
            )
        return tuple(map(float, best.x))

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"_model": type(self._model).__name__}

    def __repr__(self) -> str:
        return f"<{type(self._model).__name__} model, FWHM {self.scale:.4g}>"


def _parts(model: Model) -> list[Model]:
    """Return a compound model's components, or a simple model alone."""
    if isinstance(model, CompoundModel):
        return [model[i] for i in range(model.n_submodels)]
    return [model]


def _rays(ndim: int) -> FloatArray:
    """Return unit vectors spread evenly over all directions, one row for each axis."""
    if ndim == 1:
        return np.array([[-1.0, 1.0]])
    steps = np.arange(_N_RAYS[ndim]) + 0.5
    if ndim == 2:
        angle = 2 * np.pi * steps / steps.size
        return np.array([np.sin(angle), np.cos(angle)])
    # A Fibonacci lattice on the sphere.
    z = 1 - 2 * steps / steps.size
    angle = np.pi * (3 - math.sqrt(5)) * steps
    return np.array([z, np.sqrt(1 - z**2) * np.sin(angle), np.sqrt(1 - z**2) * np.cos(angle)])
