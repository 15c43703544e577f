from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from saf_photutils import (
    MeasuredSpectrum,
    PowerLawSpectrum,
    Spectrum,
    TabulatedSpectrum,
    estimate_spectrum,
    read_spectrum,
)
from saf_photutils.spectra import writing

# As format 1 was first written. Every later release must read it.
VERSION_1 = """\
# %ECSV 1.0
# ---
# datatype:
# - {name: q, datatype: float64}
# - {name: power, datatype: string, subtype: 'float64[2,2]'}
# meta: !!omap
# - {FORMATV: 1}
# - {VERSION: 0.1.0}
# - {SPECTRUM: measured}
# - ANISO:
#     factors: [5.5, 5.5]
#     modes: [4, 12]
#     shape: [2, 4, 4]
# schema: astropy-2.0
q power
0.5 [[9.0,-1.5],[-1.5,4.0]]
2.0 [[2.0,0.25],[0.25,1.0]]
"""

CROSS = np.array([[[9.0, -1.5], [-1.5, 4.0]], [[2.0, 0.25], [0.25, 1.0]]])
STRIPES = np.ones((2, 4, 4))
STRIPES[0, [1, 3], 0] = 5.5


@pytest.fixture
def path(tmp_path):
    return tmp_path / "spectre de fond é.ecsv"


@pytest.mark.parametrize(
    "spectrum",
    [
        PowerLawSpectrum(3),
        PowerLawSpectrum(np.pi, amplitude=1e-30, white=1 / 3),
        TabulatedSpectrum([0.1, 1 / 3, 2], [1e20, np.e, 1e-20]),
        MeasuredSpectrum([0.5, 2], CROSS[:, :1, :1]),
        MeasuredSpectrum([0.5, 2], CROSS / 3),
        MeasuredSpectrum([0.5, 2], CROSS, STRIPES / 3),
        MeasuredSpectrum([0.5, 2], CROSS, np.ones((2, 4, 4, 4))),
        MeasuredSpectrum([0.5, 2], CROSS, np.asfortranarray(STRIPES)),
    ],
)
def test_every_kind_reads_back_exactly(path, spectrum):
    spectrum.write(path)
    back = read_spectrum(path)
    assert type(back) is type(spectrum)
    assert back == spectrum


def test_measured_stripes_read_back_in_their_direction(path):
    rng = np.random.default_rng(0)
    spectrum = estimate_spectrum(rng.normal(size=(256, 256)) + rng.normal(size=(256, 1)))
    spectrum.write(path)
    grid = [np.array([1.0, 0]), np.array([0, 1.0])]
    across, along = read_spectrum(path).on_grid(grid)[0, 0]
    assert across > 5 * along
    assert_array_equal([across, along], spectrum.on_grid(grid)[0, 0])


def test_a_users_own_class_is_tabulated(path):
    class Knee(Spectrum):
        def __call__(self, q):
            return 1 + 0.1 / np.asarray(q)

    Knee().write(path)
    assert_allclose(read_spectrum(path)([0.01, 0.1, 2]), [11, 2, 1.05], rtol=1e-3)


def test_version_1_stays_readable(path):
    path.write_text(VERSION_1)
    assert read_spectrum(path) == MeasuredSpectrum([0.5, 2], CROSS, STRIPES)


def test_another_programs_table_is_tabulated(path):
    path.write_text("# from a paper\nk;P(k)\n0;0\n0,5;8\n2;1,5\n")
    assert read_spectrum(path) == TabulatedSpectrum([0.5, 2], [8, 1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (VERSION_1.replace("FORMATV: 1", "FORMATV: 2"), "2"),
        (VERSION_1.replace("measured", "wavy"), "'wavy' is not a kind"),
        (VERSION_1.replace("[4, 12]", "[4, 99]"), "99"),
        (VERSION_1[:-12], "as a spectrum"),
        ("q,power\n1,2\n2,-1\n", "must be positive"),
    ],
)
def test_a_later_or_damaged_file_is_refused_by_name(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=f"(?s)cannot read .*{path.name}.*{message}"):
        read_spectrum(path)


def test_a_file_is_replaced_only_on_request_and_by_a_whole_one(path, monkeypatch):
    PowerLawSpectrum(1).write(path)
    PowerLawSpectrum(2).write(path, overwrite=True)
    with pytest.raises(FileExistsError, match="overwrite"):
        PowerLawSpectrum(3).write(path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        PowerLawSpectrum(3).write(path.parent / "absent" / "spectrum.ecsv")

    def fill_the_disk(_, target):
        Path(target).write_text("# %ECSV")
        raise OSError("No space left on device")

    monkeypatch.setattr(writing, "write_ecsv", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        PowerLawSpectrum(3).write(path, overwrite=True)
    assert read_spectrum(path) == PowerLawSpectrum(2)
    assert list(path.parent.iterdir()) == [path]


def test_multipoles_are_not_taken_for_wavenumbers(tmp_path):
    (tmp_path / "cl.txt").write_text("# ell Cl\n10 1\n100 0.1\n1000 0.01\n")
    with pytest.raises(ValueError, match="from_cl"):
        read_spectrum(tmp_path / "cl.txt")
