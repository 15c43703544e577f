"""Random input for the package's own parsers. Each function tries one case."""

import contextlib
import io

import numpy as np
from astropy.io import fits
from fits_headers import sky_header
from scenes import noise, stars

from saf_photutils import MatchedFinder, open_image, read_spectrum
from saf_photutils.cli import main
from saf_photutils.cli.options import build_parser
from saf_photutils.io.units import image_unit, parse_unit
from saf_photutils.io.user_tables import read_columns, read_positions

IMAGE = (noise((32, 32)) + stars((15, 16), 30, 3, (32, 32))).astype("f4")

TABLES = [
    "name,ra,dec\n#1,187.5,-0.51\nb,12:30:00,-00:30:36\n",
    "# radius (arcmin) value\n0 1\n1.5 -0.25 # remark\n",
    "RA (hours);Dec (deg)\nhh:mm:ss;deg\n12,5;-0,51\n",
    "| x | y |\n|---|---|\n| 1 250,5 | 2D1 |\n",
    "\\EQUINOX = 'J2000'\n|  ra | dec|\n|real|real|\n| deg| deg|\n  1.5   2.5\n",
    '"x" "y"\n"1" 2 "3"\n"a\nb" 4 5\n',
    "12 30 00 -00 30 36\n",
    "q\tpower [K2]\n0.1\t2\n1\t3\n",
    "#   1 NUMBER\n#   2 X_IMAGE  x [pixel]\n#   3 Y_IMAGE  y [pixel]\n 1 2.5 3.5\n",
    (
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: n, datatype: string}\n"
        "# - {name: ra, unit: deg, "
        "datatype: float64}\n# - {name: dec, datatype: float64}\n# meta: {RADESYS: FK4, EQUINOX: "
        "1950}\n# schema: astropy-2.0\nn ra dec\n#1 1 2\n"
    ),
]
TABLE_PIECES = [
    *",;\t| \n\r\"'#%!()[]:.-+eEdhms°0123456789\0−\xa0²٣",
    *("nan", "inf", "1e999", "ra", "dec", "x", "y", "Total", "#N/A", "//", "9" * 400, " " * 3000),
]
UNIT_PIECES = [
    *"/*^()._- 0129{}[]%",
    *("Jy", "BEAM", "K", "_RJ", "CMB", "erg", "A", "s", "mag", "AB", "log", "dex", "sqrt", "**"),
    *("e-", "1e400", "10**", "9" * 30, "m", "u", "MJY", "sr", "Å", "µ", "²", "nan", "1/0"),
]
CARD_KEYS = """BUNIT BMAJ BMIN BPA BMAJ1 CTYPE1 CTYPE2 CTYPE3 CUNIT1 CRVAL1 CRVAL2 CRPIX1 CDELT1
CDELT2 CD1_1 CD2_2 PC1_2 CROTA2 PV2_1 LONPOLE WCSAXES RADESYS EQUINOX A_ORDER B_ORDER A_2_0 AP_ORDER
CPDIS1 INHERIT SATURATE BSCALE BZERO BLANK DATE-OBS MJD-OBS EXPTIME OBJECT INSTRUME NDRIZIM
MSKN0000 MSKM0000 BSOFTEN BOFFSET SATURATA
MP_BAD UTYPE EXTVER EXTNAME NAXIS NAXIS1 BITPIX PIXTYPE HISTORY""".split()  # noqa: SIM905
CARD_VALUES = [
    *("0", "1", "2", "-1", "3", "99", "1E-30", "1E30", "1E400", "0.001", "99999", "T", "F", ""),
    *("''", "'x'", "'1.5'", "'open", "(1, 2)", "1.2.3", "NAN", "'FK4'", "'Jy/beam'", "'K_RJ'"),
    *("'RA---SIN'", "'DEC--CAR'", "'ELON-TAN'", "'RA---TAN-SIP'", "'arcsec'", "'Lookup'", "'DQ'"),
]
OPTION_VALUES = [
    *(
        "3",
        "0",
        "-1",
        "0.5",
        "2.5",
        "1e-300",
        "1e300",
        "1e999",
        "inf",
        "-inf",
        "nan",
        "",
        ",",
        "1,",
    ),
    *("2,4", "1,2,3", "6arcsec", "4,8arcsec", "3px", "3kg", "3mag", "5'", "100GHz", "1/0", "3 m/s"),
    *(
        "gnfw",
        "beta",
        "index=2",
        "beta=-1",
        "=",
        "[1]",
        "[]",
        "a.fits[SCI,x]",
        "a.fits",
        "~64",
        "²",
    ),
    *("none", "~nobody", "9" * 30, "x" * 300),
]


def mutated(rng, text, pieces):
    for _ in range(rng.randint(0, 4)):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(["", *pieces]) + text[at + rng.choice([0, 0, 1, 3, 20]) :]
    return text


def typed_table(rng, folder, note):
    text = note(mutated(rng, rng.choice(TABLES), TABLE_PIECES))
    path = folder / "table.txt"
    path.write_bytes(text.encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]), "replace"))
    if "power" in text:
        assert np.isfinite(read_spectrum(path)(1.0))
    elif "radius" in text:
        assert np.isfinite(read_columns(path, {"radius": (), "value": ()})["value"]).all()
    else:
        positions = read_positions(path)
        values = positions if isinstance(positions, np.ndarray) else positions.spherical.lat
        assert np.isfinite(values).all()


def unit(rng, _, note):
    text = note("".join(rng.choices(UNIT_PIECES, k=rng.randint(1, 8))))
    image_unit(text)
    parsed = parse_unit(text)
    assert parsed is None or 0 < parsed.scale < np.inf


def header(rng, folder, note):
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(IMAGE, sky_header(BUNIT="Jy/beam"), "SCI")]
    hdus += [fits.ImageHDU(np.full((32, 32), n == "ERR", "i2"), name=n) for n in ("ERR", "DQ")]
    blocks = [hdu.header.tostring() for hdu in hdus]
    for _ in range(rng.randint(1, 3)):
        at, key = rng.choice([0, 1, 1, 1, 2, 3]), rng.choice(CARD_KEYS)
        card = note(f"{key:8}= {rng.choice(CARD_VALUES)}").ljust(80)
        cards = [blocks[at][i : i + 80] for i in range(0, 2880, 80)]
        keys = [each[:8].strip() for each in cards]
        place = keys.index(key if key in keys else "END")
        cards[place : place + (key in keys)] = [card]
        blocks[at] = "".join(cards)[:2880]
    content = b""
    for hdu, block in zip(hdus, blocks, strict=True):
        data = (
            b"" if hdu.data is None else hdu.data.astype(hdu.data.dtype.newbyteorder(">")).tobytes()
        )
        content += block.encode() + data + bytes(-len(data) % 2880)
    (folder / "header.fits").write_bytes(content)
    MatchedFinder(fwhm=rng.choice([None, 3]))(open_image(folder / "header.fits"))


def command(rng, folder, note):
    if not (folder / "a.fits").exists():
        fits.writeto(folder / "a.fits", IMAGE, sky_header(BUNIT="K"))
    flags = [word for word in build_parser().format_help().split() if word.startswith("--")]
    flags = sorted(
        {flag.strip(",;)") for flag in flags} - {"--help", "--version", "--demo", "--debug"}
    )
    words = [
        "a.fits",
        "--overwrite",
        "--debug",
        *rng.choice([[], ["--fwhm", "3"], ["--profile", "beta", "--scale", "2"]]),
    ]
    for _ in range(rng.randint(1, 2)):
        words += [rng.choice(flags), rng.choice(OPTION_VALUES)]
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stderr(io.StringIO()),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        assert main(note(words)) in (0, 1, 2)
