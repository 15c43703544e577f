"""The command's options, and the checks that need no file. It imports nothing that is slow."""

import argparse
import re
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from saf_photutils._version import __version__
from saf_photutils.cli import values

#: The words that stand for the package's classes.
FINDERS = {
    "matched": "MatchedFinder",
    "scale-adaptive": "ScaleAdaptiveFinder",
    "wavelet": "WaveletFinder",
}
PROFILES = {
    "gaussian": "GaussianProfile",
    "multiquadric": "MultiquadricProfile",
    "beta": "BetaProfile",
    "exponential": "ExponentialProfile",
    "gnfw": "GNFWProfile",
}
SIGNS = {"positive": 1, "negative": -1, "both": "both"}

_DESCRIPTION = """\
Find and measure the sources in FITS images and HEALPix maps. No option is needed.

examples:
  saf-find image.fits
  saf-find radio.fits -o sources.vot -o sources.reg --plot radio.png
  saf-find night/*.fits -o "catalogs/{name}.fits"
  saf-find image.fits --positions targets.csv -o forced.csv
  saf-find ymap.fits --profile gnfw --scales 2,4,8,16,32arcmin --psf 10arcmin

A length L is in pixels, or an angle such as 10arcmin. Lists take commas, and a unit
on the last item applies to all. {name} in an output stands for the image's name.
A MAP is FILE, FILE[HDU] or the image's own [HDU], given once or for each image.
"""

# The options that --help shows first, in this order.
_MAIN = (
    *("--output", "--plot", "--overwrite", "--n-sigma", "--fwhm", "--psf"),
    *("--profile", "--scales", "--mask", "--positions"),
)
_UNIT = re.compile(r"arc(sec|min)|mas|deg|rad|pix(els?)?|px|[kMGT]?Hz")

# Each option, with the options that it cannot be combined with.
_CONFLICTS = {
    "fwhm": ("profile", "psf"),
    "save_psf": ("profile", "psf", "scales", "no_refine_psf", "positions"),
    "save_artifacts": ("keep_artifacts", "positions"),
    "error": ("weight",),
    "background": ("background_box",),
    "sed": ("sz",),
    "spectrum": ("cl", "gamma"),
    "cl": ("gamma",),
    "positions": (
        *("maps", "plot", "save_spectrum", "n_sigma", "threshold", "sign", "min_scales"),
        *("n_brightest", "peak_max", "min_separation", "exclude_border"),
        *("sharpness_range", "roundness_range"),
    ),
}
MAP_OPTIONS = ("mask", "error", "weight", "exposure", "background")
_FOR_ONE_IMAGE = (
    *(*MAP_OPTIONS, "background_box", "profile", "scales", "sed", "sz", "upper_limit_sigma"),
    *("save_psf", "save_spectrum", "save_artifacts"),
)
_CONFLICTS |= {
    "together": (*_FOR_ONE_IMAGE, "reference"),
    "reference": (*_FOR_ONE_IMAGE, "positions", "sign"),
}


class UsageError(Exception):
    """An error in the command line itself, whichever image it is run on."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(message)


def flag(name: str) -> str:
    """An option's spelling on the command line."""
    return "--" + name.replace("_", "-")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options in ``arguments``. Those not given are `None`."""
    words = _with_negatives_attached(sys.argv[1:] if arguments is None else arguments)
    wants_help = not {"-h", "--help"}.isdisjoint(words)
    options, unknown = build_parser().parse_known_intermixed_args(["-h"] if wants_help else words)
    if unknown:
        word = unknown[0].partition("=")[0]
        raise UsageError(f"there is no option {word}: {_suggestion(word)}")
    given = {name for name, value in vars(options).items() if value is not None}
    if options.demo:
        if options.images or given - {"demo", "images", "debug"}:
            raise UsageError("--demo takes no image and no other option")
        return options
    _check_images(options)
    for name, others in _CONFLICTS.items():
        for other in others:
            # With --together, --positions only adds targets to a search.
            if {name, other} <= given and not (name == "positions" and options.together):
                raise UsageError(f"{flag(name)} cannot be combined with {flag(other)}")
    _check_source(options, given)
    return options


def _suggestion(word: str) -> str:
    known = [each for rows in _GROUPS.values() for row in rows for each in row[0].split()]
    word = flag(word.lstrip("-").lower())
    longer = [each for each in known if len(word) > 3 and word[2:] in each]
    closest = longer or get_close_matches(word, known, 1, 0.7)
    return f"did you mean {' or '.join(closest[:3])}?" if closest else "--help lists them"


def _with_negatives_attached(arguments: Sequence[str]) -> list[str]:
    """Join values such as -1,1 and -1e-3 to their option, or argparse takes them for options."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and re.match(r"-(\.?\d|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _check_images(options: argparse.Namespace) -> None:
    if not options.images:
        raise UsageError("give an image to search, or try --demo or --help")
    for image in options.images:
        if image.path is None:
            raise UsageError(f"the image [{image.hdu}] needs a file name before the bracket")
        if values.is_quantity(str(image.path)):
            raise UsageError(f"there is no image {image.path}: lists take commas, as in 2,4,8")
        if _UNIT.fullmatch(str(image.path)) and not image.path.exists():
            raise UsageError(
                f"there is no image {image.path}: a unit takes no space, as in 10{image.path}"
            )
    for name in MAP_OPTIONS:
        count = len(getattr(options, name) or [None])
        if count not in (1, len(options.images)):
            raise UsageError(
                f"{flag(name)} is given {count} times for {len(options.images)} images: "
                "give it once for all, or once for each"
            )


def _check_source(options: argparse.Namespace, given: set[str]) -> None:
    if "wavelet" in given and options.finder != "wavelet":
        raise UsageError("--wavelet needs --finder wavelet")
    if options.profile in PROFILES:
        if "scales" not in given:
            raise UsageError(f"--profile {options.profile} needs its size: give --scales")
    elif "profile_option" in given:
        raise UsageError(f"--profile-option needs --profile with one of {', '.join(PROFILES)}")
    elif "profile" in given and not values.file(options.profile).is_file():
        raise UsageError(
            f"--profile {options.profile} is neither a file nor one of {', '.join(PROFILES)}"
        )
    if "save_photometry" in given and "together" not in given:
        raise UsageError("--save-photometry needs --together")
    if "deproject" in given and not given & {"sed", "sz"}:
        raise UsageError("--deproject needs --sed or --sz")
    if "mag_column" in given and not isinstance(options.calibrate, Path):
        raise UsageError("--mag-column needs --calibrate with a table of stars")
    if "upper_limit_sigma" in given and "positions" not in given:
        raise UsageError("--upper-limit-sigma needs --positions")
    if isinstance(options.fwhm, tuple) and options.ndim != 3:
        raise UsageError("--fwhm must be one length, or three with --ndim 3")
    if "no_refine_psf" in given and "fwhm" not in given:
        raise UsageError("--no-refine-psf needs --fwhm")
    if given & {"ratio", "theta"} and not given & {"fwhm", "profile"}:
        raise UsageError("--ratio and --theta need --fwhm or --profile")


def build_parser() -> argparse.ArgumentParser:
    """The parser of ``saf-find``."""
    parser = _Parser(
        prog="saf-find",
        usage="%(prog)s IMAGE [IMAGE ...] [options]\n       %(prog)s --demo",
        description=_DESCRIPTION,
        add_help=False,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    main = parser.add_argument_group("the main options")
    main.add_argument(
        "images",
        nargs="*",
        type=values.image_name,
        metavar="IMAGE",
        help="a FITS file, all of whose science images are searched, or FILE[1] or FILE[SCI,2]",
    )
    groups = {title: parser.add_argument_group(title) for title in _GROUPS}
    rows = [(title, *row) for title, own in _GROUPS.items() for row in own]
    for name in (*_MAIN, None):
        for title, flags, explanation, details in rows:
            if name == next((each for each in flags.split() if each in _MAIN), None):
                group = main if name else groups[title]
                group.add_argument(*flags.split(), help=explanation, **details)
    return parser


def _value(metavar: str, kind: Any = str) -> dict[str, Any]:
    return {"metavar": metavar, "type": kind}


def _repeated(metavar: str, kind: Any = str) -> dict[str, Any]:
    return _value(metavar, kind) | {"action": "append"}


_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_MAP = _repeated("MAP", values.image_name)
_MAP_OR_NUMBER = _repeated("MAP|N", values.image_or_number)

# fmt: off
_GROUPS: dict[str, list[tuple[str, str, dict[str, Any]]]] = {
    "the source": [
        ("--fwhm", "a rough width, or X,Y,Z (default: the header's beam, or the stars' PSF)",
         _value("L", values.widths)),
        ("--no-refine-psf", "keep the Gaussian of --fwhm, even if the stars reject it", _SWITCH),
        ("--ratio", "the minor axis over the major", _value("N", float)),
        ("--theta", "the major axis, counter-clockwise from +x", _value("DEGREES", float)),
        ("--profile", f"{', '.join(PROFILES)}, a table of radius and value, or a FITS image",
         _value("NAME|FILE")),
        ("--profile-option", "a profile's keyword, such as index=1.5 or emission=xray",
         _repeated("NAME=VALUE", values.keyword)),
        ("--scales --scale", "the profile's scale, or several to search",
         _value("L,...", values.lengths)),
        ("--psf", "a FWHM, table, image, map of FWHMs or saved PSF, one a band; or 'none'",
         _value("L|FILE,...", values.beams)),
        ("--discretize", "sample pixels at their centres (default), or average over them",
         {"choices": ["center", "integrate"]}),
        ("--flux-radius", "where the flux ends, in scales, or with a unit such as 20pix",
         _value("N", values.quantity)),
        ("--sed", "the images are bands of one field, with these relative amplitudes",
         _value("N,...", values.quantities)),
        ("--sz", "the same for the thermal SZ effect, at frequencies such as 100,143,217GHz",
         _value("N,...", values.quantities)),
        ("--deproject", "another SED, whose sources are to add nothing; may be repeated",
         _repeated("N,...", values.quantities)),
    ],
    "the filter": [
        ("--finder", "(default: matched)", {"choices": list(FINDERS)}),
        ("--wavelet", "(default: mexican_hat)",
         {"choices": ["mexican_hat", "mexican_hat2", "dog"]}),
        ("--statistic", "poisson for counts (default: chosen from the pixels)",
         {"choices": ["gaussian", "poisson"]}),
        ("--ndim", "1 for a spectrum, 3 for a cube (default: 2)",
         {"type": int, "choices": [1, 2, 3]}),
        ("--spectrum", "a saved power spectrum, or a table of q and power (default: estimated)",
         _value("FILE", Path)),
        ("--cl", "an angular power spectrum, as a table of ell and cl", _value("FILE", Path)),
        ("--gamma", "a spectrum proportional to q**-N; 0 is white noise", _value("N", float)),
    ],
    "several exposures (an IMAGE may be a folder)": [
        ("--together", ("the images show one field: find sources in their stack, and measure them "
                        "on each. --maps then saves the stack and all tables"), _SWITCH),
        ("--save-photometry", "with --together, a table of every flux on every exposure",
         _value("FILE")),
        ("--reference", ("find what has changed since this image. --maps then saves the "
                         "difference"), _value("FILE", values.image_name)),
    ],
    "defects": [
        ("--saturation", "distrust pixels from this level, or inf (default: SATURATE, or found)",
         _value("N", values.quantity)),
        ("--keep-artifacts", "give hot pixels, cosmic rays and trails rows like any peak", _SWITCH),
    ],
    "photometry": [
        ("--apertures", "radii of circles, less the sky and the neighbours' light",
         _value("L,...", values.lengths)),
        ("--calibrate", "add magnitudes, by a zero point or a table of stars (default: the header)",
         _value("ZP|FILE", values.number_or_file) | {"nargs": "?", "const": True}),
        ("--mag-column", "that table's column of magnitudes, if it has several", _value("NAME")),
    ],
    "the cuts": [
        ("--n-sigma", "the least S/N (default: 5, unless --threshold is given)",
         _value("N", float)),
        ("--threshold", "DAOStarFinder's threshold, in the image's unit or with its own",
         _value("N", values.quantity)),
        ("--sign", "(default: positive)", {"choices": list(SIGNS)}),
        ("--min-scales", "at how many scales a source must pass", _value("N", int)),
        ("--n-brightest", "keep only this many", _value("N", int)),
        ("--peak-max", "drop sources with a higher pixel", _value("N", values.quantity)),
        ("--min-separation", "of closer pairs, keep the brighter", _value("L", values.quantity)),
        ("--sharpness-range", "DAOFIND's sharpness", _value("LOW,HIGH", values.bounds)),
        ("--roundness-range", "DAOFIND's roundness", _value("LOW,HIGH", values.bounds)),
        ("--exclude-border", "drop sources at the edge", _SWITCH),
        ("--positions", "only measure, at this table's x and y or ra and dec, and at one scale",
         _value("FILE", Path)),
        ("--upper-limit-sigma", "with --positions, that of flux_upper_limit (default: 3)",
         _value("N", float)),
    ],
    "input": [
        ("--hdu", "such as 1 or SCI,2 (default: every science image)",
         _value("HDU", values.hdu_key)),
        ("--bad-bits", "the flags of the image's own DQ that mask (default: the instrument's)",
         _value("N,...", values.bits)),
        ("--mask", "nonzero where pixels are bad", _MAP),
        ("--error", "the standard deviation", _MAP_OR_NUMBER),
        ("--weight", "the inverse variance", _MAP),
        ("--exposure", "the exposure, for counts", _MAP_OR_NUMBER),
        ("--background", "the sky to subtract, or the expected counts", _MAP_OR_NUMBER),
        ("--background-box", "subtract photutils' Background2D, with boxes this many pixels wide",
         _value("N", int)),
    ],
    "output": [
        ("-o --output", (".ecsv, .fits, .vot, .xml, .csv, .reg (DS9), .xyls (astrometry.net) or a "
                         "folder; may be repeated (default: {name}_sources.ecsv)"),
         _repeated("FILE")),
        ("--maps", "FITS: the amplitude, noise, S/N, model, residual and segments", _value("FILE")),
        ("--plot", "a summary figure, such as .png or .pdf (needs matplotlib)", _value("FILE")),
        ("--save-spectrum", "ECSV: the power spectrum used, for --spectrum", _value("FILE")),
        ("--save-psf", "FITS: the PSF that was learnt, for --psf", _value("FILE")),
        ("--save-artifacts", "a table of what was set aside, in a catalogue's formats",
         _value("FILE")),
        ("--overwrite", "replace existing outputs, though never an input", _SWITCH),
    ],
    "running": [
        ("--workers", "threads (default: all cores, up to 8)", _value("N", int)),
        ("-q --quiet", "print only errors and warnings", _SWITCH),
        ("--debug", "show the traceback of an error", _SWITCH),
        ("--demo", "compare with DAOStarFinder on a simulated field", _SWITCH),
        ("--version", "print the version",
         {"action": "version", "version": f"%(prog)s {__version__}"}),
        ("-h --help", "print this page", {"action": "help"}),
    ],
}
# fmt: on
