"""What profiles and spectra share: immutability, equality by value and checked numbers."""

import functools
import inspect
import math
import numbers
import sys
from collections.abc import Hashable
from typing import Any, Self

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]


class Value:
    """An object that is read-only once built, and equal to any with the same attributes.

    Subclasses assign their attributes in ``__init__`` in the ordinary way.
    Results of `functools.cached_property` are not part of the value.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        build = vars(cls).get("__init__")
        if build is None:
            return

        @functools.wraps(build)
        def build_and_freeze(self: Value, /, *args: Any, **keywords: Any) -> None:
            build(self, *args, **keywords)
            # Freeze only after the outermost __init__: a subclass may assign after super()'s.
            if type(self).__init__ is build_and_freeze:
                vars(self)["_frozen"] = True

        cls.__init__ = build_and_freeze  # type: ignore[assignment, method-assign]

    def __setattr__(self, name: str, value: object) -> None:
        if "_frozen" in vars(self):
            raise AttributeError(f"{type(self).__name__} is immutable: cannot set {name!r}.")
        super().__setattr__(name, _read_only(value))

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot delete {name!r}.")

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _read_only(value) for name, value in state.items()})

    def _replace(self, **changes: object) -> Self:
        """Return a copy with some attributes changed."""
        new = object.__new__(type(self))
        new.__setstate__(self.__getstate__() | changes)
        return new

    def _identity(self) -> dict[str, Any]:
        """Return the attributes that decide equality."""
        return self.__getstate__()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Value) or type(other) is not type(self):
            return NotImplemented
        return _hashable(self._identity()) == _hashable(other._identity())

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((type(self).__qualname__, _hashable(self._identity())))

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments, as far as attributes of the same names exist."""
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_brief(v)}" for name, v in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


def _read_only(value: object) -> object:
    if isinstance(value, np.ndarray):
        value = value.copy()
        value.setflags(write=False)
    return value


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, np.asarray(value).tobytes(), str(getattr(value, "unit", ""))
    if isinstance(value, dict):
        return tuple((key, _hashable(value[key])) for key in sorted(value))
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    hashable: Hashable = value
    return hashable


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray) and value.ndim:
        return f"<{value.size} values>"
    return repr(value)


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Return whether ``value`` is of one of a module's classes, without importing the module."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def as_number(
    value: object, name: str, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return ``value`` as a finite float within the bounds, or raise naming ``name``."""
    if type(value) is np.ndarray and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a plain number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}.")
    if above is not None and number <= above:
        raise ValueError(f"{name} must be greater than {above:g}, not {number:g}.")
    if at_least is not None and number < at_least:
        raise ValueError(f"{name} must be at least {at_least:g}, not {number:g}.")
    return number


def as_finite_array(values: Any, name: str) -> FloatArray:
    """Return ``values`` as a new array of finite floats, or raise naming ``name``."""
    if isinstance(values, u.Quantity) and values.unit != u.one:
        raise TypeError(f"{name} must hold plain numbers, not values in {values.unit}.")
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries: remove or fill them.")
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers, not {values!r}.") from error
    if n_bad := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(f"{name} must be finite, but {n_bad} of its values are NaN or infinite.")
    return array


def as_curve(x: Any, y: Any, x_name: str, y_name: str) -> tuple[FloatArray, FloatArray]:
    """Return a table's two columns, sorted by ``x``, which must be distinct and not negative."""
    x, y = as_finite_array(x, x_name), as_finite_array(y, y_name)
    if x.ndim != 1 or x.shape != y.shape or x.size < 2:
        raise ValueError(
            f"{x_name} and {y_name} must be one-dimensional, with the same length of at least 2, "
            f"not of shapes {x.shape} and {y.shape}."
        )
    order = np.argsort(x)
    x, y = x[order], y[order]
    if x[0] < 0:
        raise ValueError(f"{x_name} must not be negative, but holds {x[0]:g}.")
    if (repeated := x[1:][np.diff(x) == 0]).size:
        raise ValueError(f"{x_name} holds {repeated[0]:g} more than once.")
    return x, y


def as_shape(shape: Any) -> tuple[int, ...]:
    """Return the shape of an image of one to three axes."""
    sizes = np.atleast_1d(shape)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or sizes.size > 3 or sizes.min() < 1:
        raise ValueError(f"shape must be one to three positive integers, not {shape!r}.")
    return tuple(map(int, sizes))
