"""Open a FITS file that the package wrote."""

from collections.abc import Iterator
from contextlib import contextmanager

from astropy.io import fits

from saf_photutils.io.atomic import PathLike, expanded
from saf_photutils.io.headers import quietly


@contextmanager
def opened_as(path: PathLike, kind: str) -> Iterator[fits.HDUList]:
    """Yield the HDUs. A fault in reading them becomes a `ValueError` that names path and kind."""
    with expanded(path).open("rb") as file:
        try:
            with quietly(), fits.open(file, memmap=False) as hdus:
                yield hdus
        except (OSError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
            raise ValueError(f"cannot read {path} as {kind}: {error}") from error
