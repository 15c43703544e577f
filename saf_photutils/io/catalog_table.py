"""A table that accepts the column names of both photutils 2 and photutils 3."""

# Every method here calls one of astropy's, which have no annotations.
# mypy: allow-untyped-calls

from collections.abc import Callable, Iterator
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable, Row, TableColumns
from astropy.utils import minversion

_PHOTUTILS_2_NAMES = {"x_centroid": "xcentroid", "y_centroid": "ycentroid", "n_pixels": "npix"}
_OTHER_SPELLING = _PHOTUTILS_2_NAMES | {old: new for new, old in _PHOTUTILS_2_NAMES.items()}
_HAS_PHOTUTILS_3 = minversion("photutils", "3.0.dev")


def installed_name(name: str) -> str:
    """The installed photutils' spelling of the column that photutils 3 calls ``name``."""
    return name if _HAS_PHOTUTILS_3 else _PHOTUTILS_2_NAMES.get(name, name)


def _resolve(names: Any, columns: TableColumns) -> Any:
    """Respell a name, or a collection of them, as in ``columns``. Other indices pass through."""
    if isinstance(names, str):
        if names not in columns and _OTHER_SPELLING.get(names) in columns:
            return _OTHER_SPELLING[names]
        return names
    if isinstance(names, Iterator) or (isinstance(names, np.ndarray) and names.dtype.kind == "U"):
        return _resolve(list(names), columns)
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        return type(names)(_resolve(name, columns) for name in names)
    return names


def _respelling(method: Callable[..., Any], keyword: str) -> Any:
    """Return a table's method with its first argument, ``keyword``, respelled by `_resolve`."""

    @wraps(method)
    def respelled(self: Any, *args: Any, **kwargs: Any) -> Any:
        if keyword in kwargs:
            kwargs[keyword] = _resolve(kwargs[keyword], self.columns)
        return method(self, *(_resolve(arg, self.columns) for arg in args[:1]), *args[1:], **kwargs)

    return respelled


class _CatalogColumns(TableColumns):
    """Columns whose lookup, which tables and rows go through, tries the other spelling too."""

    def __getitem__(self, item: Any) -> Any:
        return super().__getitem__(_resolve(item, self))


class _CatalogRow(Row):
    """A row whose ``get`` tries the other spelling too."""

    def get(self, key: str, default: Any = None, /) -> Any:
        return super().get(_resolve(key, self.columns), default)


class Catalog(QTable):
    """A `~astropy.table.QTable` in which three columns have two spellings.

    ``x_centroid``, ``y_centroid`` and ``n_pixels`` (photutils 3) are also ``xcentroid``,
    ``ycentroid`` and ``npix`` (photutils 2), and the reverse. A column that really has the name
    asked for wins. ``colnames`` lists the real names only.

    Examples
    --------
    >>> from saf_photutils.io.catalog_table import Catalog
    >>> table = Catalog({"x_centroid": [2.0, 1.0]})
    >>> table.sort("xcentroid")
    >>> float(table[0]["xcentroid"])
    1.0
    """

    TableColumns = _CatalogColumns
    Row = _CatalogRow

    if TYPE_CHECKING:

        def __init__(self, *args: Any, **kwargs: Any) -> None: ...

    def __getitem__(self, item: Any) -> Any:
        return super().__getitem__(_resolve(item, self.columns))

    __setitem__ = _respelling(QTable.__setitem__, "item")
    __delitem__ = _respelling(QTable.__delitem__, "item")
    argsort = _respelling(QTable.argsort, "keys")
    index_column = _respelling(QTable.index_column, "name")
    replace_column = _respelling(QTable.replace_column, "name")
    rename_column = _respelling(QTable.rename_column, "name")
    rename_columns = _respelling(QTable.rename_columns, "names")
    keep_columns = _respelling(QTable.keep_columns, "names")
    remove_columns = _respelling(QTable.remove_columns, "names")
