"""The command's ``--calibrate``."""

from argparse import Namespace
from pathlib import Path

from astropy.table import QTable

from saf_photutils.calibration import calibrate
from saf_photutils.cli.settings import Say
from saf_photutils.io.user_tables import read_table


def with_magnitudes(catalog: QTable, options: Namespace, say: Say) -> QTable:
    """Return the catalogue, calibrated if ``--calibrate`` is given."""
    if (reference := options.calibrate) is None:
        return catalog
    if isinstance(reference, Path):
        reference = read_table(reference)
    table = calibrate(catalog, None if reference is True else reference, column=options.mag_column)
    if "MAGLIM" in table.meta:
        text = "zero point {MAGZERO:.3f} +/- {MAGZERR:.3f} ({MAGSYS} system), 5-sigma limit "
        say(f"{text}{{MAGLIM:.2f}}".format_map(table.meta))
    return table
