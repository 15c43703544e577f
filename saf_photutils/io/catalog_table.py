"""A table that accepts the column names of both photutils 2 and photutils 3."""

# Every method here calls one of astropy's, which have no annotations.
# mypy: allow-untyped-calls

from collections.abc import Iterable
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
    if isinstance(names, np.ndarray) and names.dtype.kind == "U":
        return _resolve(names.tolist(), columns)
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        return type(names)(_resolve(name, columns) for name in names)
    return names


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

    def __setitem__(self, item: Any, value: Any) -> None:
        super().__setitem__(_resolve(item, self.columns), value)

    def __delitem__(self, item: Any) -> None:
        super().__delitem__(_resolve(item, self.columns))

    def argsort(self, keys: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Return the indices that would sort the table by ``keys``."""
        return super().argsort(_resolve(keys, self.columns), *args, **kwargs)

    def index_column(self, name: str) -> int:
        """Return the position of a column."""
        return super().index_column(_resolve(name, self.columns))

    def replace_column(self, name: str, col: Any, copy: bool = True) -> None:
        """Replace a column with ``col``."""
        super().replace_column(_resolve(name, self.columns), col, copy=copy)

    def rename_column(self, name: str, new_name: str) -> None:
        """Rename a column."""
        super().rename_column(_resolve(name, self.columns), new_name)

    def rename_columns(self, names: Any, new_names: Any) -> None:
        """Rename several columns."""
        super().rename_columns(_resolve(names, self.columns), new_names)

    def keep_columns(self, names: str | Iterable[str]) -> None:
        """Remove every column but these."""
        super().keep_columns(self._resolve_each(names))

    def remove_columns(self, names: str | Iterable[str]) -> None:
        """Remove these columns."""
        super().remove_columns(self._resolve_each(names))

    def _resolve_each(self, names: str | Iterable[str]) -> list[str]:
        return _resolve([names] if isinstance(names, str) else list(names), self.columns)
