import errno
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from fits_headers import sky_header

from saf_photutils import read_catalog
from saf_photutils.cli import main, search


@pytest.fixture(autouse=True)
def files(tmp_path):
    image = np.random.default_rng(0).normal(size=(40, 40))
    image[19:22, 19:22] += 9
    fits.writeto(tmp_path / "a.fits", image)
    fits.writeto(tmp_path / "small.fits", image[:10])
    fits.writeto(tmp_path / "blank.fits", np.nan * image)
    (tmp_path / "at.txt").write_text("x y\n20 20\n")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "a.fits").read_bytes()[:5000])
    (tmp_path / "text.fits").write_text("x y\n1 two\n")
    fits.BinTableHDU.from_columns([fits.Column("x", "E")]).writeto(tmp_path / "table.fits")
    (tmp_path / "link.fits").symlink_to("a.fits")


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "give an image"),
        ("a.fits --demo", 2, "--demo takes no image"),
        ("a.fits --fwhm -3", 2, "must be positive"),
        ("a.fits --fwhm 3kg", 2, "neither pixels nor an angle"),
        ("a.fits --fwhm 3 --psf 2", 2, "cannot be combined"),
        ("a.fits --profile gnfw", 2, "give --scales"),
        ("a.fits --profile gnfw --scales 2 4", 2, "lists take commas"),
        ("a.fits --fwhm 10 arcmin", 2, "as in 10arcmin"),
        ("a.fits --profile king", 2, "neither a file nor one of"),
        ("a.fits --fwhm 3 -o s.txt", 2, "must end in"),
        ("a.fits small.fits --fwhm 3 -o s.csv", 2, "written twice"),
        ("a.fits --fwhm 3 -o link.fits --overwrite", 2, "is an input"),
        ("a.fits --fwhm 3 --mask small.fits --maps small.fits --overwrite", 2, "is an input"),
        ("a.fits --fwhm 3 --spectrum none.ecsv", 2, "no file none.ecsv"),
        ("a.fits --psf none", 1, "needs --fwhm"),
        ("a.fits --statistic poisson", 1, "needs counts"),
        ("a.fits --no-refine-psf", 2, "needs --fwhm"),
        ("a.fits --psf 3 --save-psf p.fits", 2, "cannot be combined"),
        ("a.fits --fwhm 3arcsec", 1, "no celestial WCS"),
        ("a.fits --fwhm 3 --mask small.fits", 1, "mask has the shape"),
        ("a.fits --fwhm 3 --hdu SCI", 1, "has no --hdu SCI:"),
        ("a.fits[SCI] --fwhm 3", 1, "has no HDU 'SCI':"),
        ("a.fits --fhwm 3", 2, "no option --fhwm: did you mean --fwhm?"),
        ("a.fits --n_sigma=3", 2, "did you mean --n-sigma?"),
        ("a.fits --sigma 3", 2, "--n-sigma"),
        ("a.fits --zzz", 2, "--help lists them"),
        ("a.fits --n-sigma -1", 1, "--n-sigma must be positive"),
        ("blank.fits", 1, "no pixel is usable"),
        ("blank.fits --fwhm 3 --positions at.txt", 1, "no pixel is usable"),
        ("a.fits --fwhm 3 --statistic poisson", 1, "needs counts"),
        ("a.fits --fwhm 3 --positions text.fits", 1, "y on line 2 is 'two'"),
        ("a.fits --profile beta --scale 2 --profile-option index=1", 1, "has no option index"),
        ("none.fits --fwhm 3", 1, "does not exist"),
        ("~nobody_at_all.fits --fwhm 3", 1, "does not exist"),
        ("cut.fits --fwhm 3", 1, "truncated"),
        ("text.fits --fwhm 3", 1, "not a FITS file"),
        ("table.fits --fwhm 3", 1, "holds no image"),
        ("'new\nline\x1b.fits' --fwhm 3", 1, "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(saf_find, line, status, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (message,) = saf_find(line, status).err.splitlines()
    assert message.startswith("saf-find: error: ")
    assert cause in message
    assert message.isprintable()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_bad_file_does_not_stop_the_others(saf_find):
    Path("out").mkdir()
    assert "1 of 2 images failed" in saf_find("cut.fits a.fits --fwhm 3 -o out", 1).err
    assert len(read_catalog("out/a_sources.ecsv")) == 1


def test_an_output_is_replaced_only_on_request(saf_find):
    Path("s.csv").write_text("mine")
    assert "--overwrite" in saf_find("a.fits --fwhm 3 -o s.csv", 1).err
    assert Path("s.csv").read_text() == "mine"
    saf_find("a.fits --fwhm 3 -o s.csv --overwrite")
    assert len(read_catalog("s.csv")) == 1


def test_an_unwritable_output_is_reported_before_the_image_is_read(saf_find):
    assert "there is no folder" in saf_find("cut.fits --fwhm 3 --plot a.fits/p.png", 1).err


def test_advice_is_a_plain_line(saf_find):
    fits.writeto("counts.fits", np.random.default_rng(0).poisson(0.1, (60, 60)))
    lines = saf_find("counts.fits --fwhm 3 --statistic gaussian").err.splitlines()
    assert all(line.startswith("saf-find: note: counts.fits: ") for line in lines)
    assert "--statistic poisson" in lines[0]


def test_an_interrupt_and_a_bug_leave_no_traceback_unless_asked(saf_find, monkeypatch):
    errors = [KeyboardInterrupt(), KeyError("oops"), KeyError("oops")]

    def fail(*_, **__):
        raise errors.pop(0)

    monkeypatch.setattr(search, "search", fail)
    assert "interrupted" in saf_find("a.fits --fwhm 3", 130).err
    assert "unexpected KeyError" in saf_find("a.fits --fwhm 3", 1).err
    with pytest.raises(KeyError, match="oops"):
        saf_find("a.fits --fwhm 3 --debug")


def test_help_shows_the_options_and_examples(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    examples, first, rest = re.split("the main options:|the source:", capsys.readouterr().out)
    assert "saf-find ymap.fits --profile gnfw" in examples
    assert len(re.findall(r"(?m)^  -", first)) == 10
    assert "--theta" in rest


def test_parsing_imports_nothing_slow_and_an_interrupted_import_leaves_no_traceback():
    program = """if True:
        import sys
        from saf_photutils.cli import main, options
        options.build_parser().format_help()
        options.parse("a.fits --profile gnfw --scales 2,4 --psf 3 --bad-bits 4 -o s.csv".split())
        print(*{"numpy", "astropy", "scipy", "photutils"} & set(sys.modules))
        class Interrupter:
            def find_spec(self, name, *_):
                if name == "numpy":
                    raise ImportError from KeyboardInterrupt()
        sys.meta_path.insert(0, Interrupter())
        sys.exit(main(["a.fits"]))
    """
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, check=False)
    assert ended.stdout.split() == []
    assert (ended.returncode, ended.stderr.strip()) == (130, b"saf-find: error: interrupted")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.fits --fwhm 3arcsec", "--fwhm 3 arcsec is an angle, but .* WCS: give it in pixels"),
        ("cube.fits", "the image has the shape .* --ndim 3 for a cube, or --sed for a stack"),
        ("a.fits --threshold 1 --statistic poisson", "--threshold 1 cannot .* Use --n-sigma"),
        ("a.fits --sign negative --statistic poisson", "--sign negative cannot"),
        ("a.fits --weight small.fits", "--weight has the shape"),
        ("a.fits --gamma 1 --statistic poisson", "--gamma cannot be used with --statistic poisson"),
        ("a.fits --profile gnfw --scales 400", ": --profile makes a source"),
        ("a.fits --scales 2,4", "with --scales 2,4, one of --fwhm, --profile and --psf must"),
        ("a.fits --min-scales 2", "--min-scales 2 needs --scales"),
        ("a.fits --finder wavelet --sed 1,2", "with --finder wavelet: .* Use --finder matched"),
        ("wide.fits", "the file's own beam or PSF .*makes a source"),
    ],
)
def test_messages_name_the_options_that_were_typed(saf_find, line, words):
    fits.writeto("cube.fits", np.ones((5, 9, 9)))
    fits.writeto("wide.fits", np.ones((9, 9)), sky_header(BMAJ=1.0))
    message = saf_find(line, 1).err
    assert re.search(words, message)
    assert not re.search(r"\w=|n_sigma", message)


def test_values_may_start_with_a_minus_sign(saf_find):
    saf_find("a.fits --fwhm 3 --roundness-range -1,1 --threshold -1e-3 --n-sigma 5 -o s.ecsv")
    assert read_catalog("s.ecsv").meta["THRESH"] == -1e-3


def test_a_full_disk_is_the_outputs_fault(saf_find, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    error = saf_find("a.fits --fwhm 3 -o s.ecsv", 1).err
    assert error == "saf-find: error: s.ecsv: No space left on device\n"


def test_advice_on_a_colour_image_is_in_the_commands_words(saf_find):
    fits.writeto("rgb.fits", np.ones((3, 30, 30), "u1"))
    assert "pass --sed 1,1,1 to search" in saf_find("rgb.fits", 1).err
