"""The library's messages in the command's words, with options in place of Python's keywords."""

import re
from argparse import Namespace

from saf_photutils.cli.options import SIGNS, flag

# Advice that the command cannot follow, and what takes its place.
_PHRASES = {
    r"pass wcs=, or |: pass wcs=(?!,)|, or pass (frame|nested)=": "",
    r" \(the first argument is threshold\)| or a finder's measure": "",
    r"TabulatedSpectrum.from_cl or ": "",
    r" open_image reads them from a whole file\.": "",
    r"search it with find_on_sphere": "give it as the image, with maps of its kind",
    r": call the finder itself on an image": ", but the first file does",
    r"choose one with hdu=": "choose one as FILE[HDU]",
    r"cannot be used with (\w+)=None": r"needs \1=",
    r"(?<= limit) with ndim=\d": "",
    r"\bMatchedFinder\b": "--finder matched",
    r"\bBackground2D\b": "--background-box",
    r"\brefine_psf=False\b": "--no-refine-psf",
    r"\bpass overwrite=True\b": "pass --overwrite",
    r"(?<!he )(?<![\w./-])(data|maps)(?:\[0\])?(?= (?:has|holds|is)\b)": "the image",
}

# A keyword, with the options that also set it.
_SET_BY = {
    "error": ("weight",),
    "sed": ("sz",),
    "frequencies": ("sz",),
    "spectrum": ("cl", "gamma"),
    "background": ("background_box",),
}

# These are no English words, so they are keywords wherever they stand.
_JARGON = re.compile(r"fwhm|psf|sed|ndim|profile|\w+_\w+")
_KEYWORD = re.compile(
    r"(?<![\w./'-])(?P<article>(?:[Tt]he|a|no|its|\w+'s) )?(?P<name>[a-z_]+)(?:\[\d+\])?"
    r"(?:(?P<equals>=)(?P<value>\w*\((?:[^()]|\([^()]*\))*\)|\[.*?\]+(?!, \[)|<.*?>|'.*?'"
    r"|[-+\w.]*\w)?"
    r"|(?![\w/'-]|\.\w)(?P<verb>(?= (?:must|has|is|cannot|needs|holds|hides|predicts|expects)\b))?)"
)


def in_options(message: str, options: Namespace) -> str:
    """Return a message in which each keyword is the option that the user typed, or could type."""
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    message = re.sub(r"\b(?:data|maps)\[(\d+)\]", lambda band: f"band {int(band[1]) + 1}", message)
    return _KEYWORD.sub(lambda match: _as_option(match, vars(options)), message)


def _as_option(match: re.Match[str], given: dict[str, object]) -> str:
    name, article, value = match["name"], match["article"] or "", match["value"] or ""
    typed = [each for each in (name, *_SET_BY.get(name, ())) if given.get(each) is not None]
    is_subject = typed and match["verb"] is not None
    is_keyword = match["equals"] or (not article and (is_subject or _JARGON.fullmatch(name)))
    if not is_keyword or not (typed or name in given):
        return match[0]
    if value and not typed and name in ("fwhm", "psf"):
        return f"{article}the file's own beam or PSF"
    if value and not typed and name in ("hdu", "wavelet"):
        return f"{article}HDU {value}" if name == "hdu" else "--finder wavelet"
    if name == "sign":
        value = next((word for word, sign in SIGNS.items() if repr(sign) == value), value)
    elif re.search(r"\w\(|<", value) or typed[:1] not in ([], [name]):
        value = ""  # an object that the command built from the option
    value = re.sub(r"[][()' ]|\.0\b", "", value)
    return f"{article}{flag([*typed, name][0])} {value}".rstrip()
