"""Which files a command reads and writes, settled before any work starts."""

import re
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from saf_photutils.cli.options import MAP_OPTIONS, PROFILES, UsageError, flag
from saf_photutils.cli.values import ImageName
from saf_photutils.io.atomic import check_writable, expanded
from saf_photutils.io.catalog_files import SUFFIXES
from saf_photutils.io.image import image_hdus

DEFAULT_CATALOG = "{name}_sources.ecsv"
_CATALOG_SUFFIXES = tuple(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
_FITS_SUFFIX = re.compile(r"(\.(fits?|fts|img))?(\.(gz|fz|bz2|xz|zip|Z))?$", re.IGNORECASE)

Kind = Literal[
    "catalog", "regions", "xyls", "maps", "plot", "spectrum", "psf", "artifacts", "photometry"
]
_OTHER_OUTPUTS: dict[str, Kind] = {".reg": "regions", ".xyls": "xyls"}
# The options that name one more file, with its kind and its suffixes.
_SAVED: dict[str, tuple[Kind, tuple[str, ...]]] = {
    "save_spectrum": ("spectrum", SUFFIXES["ecsv"]),
    "save_psf": ("psf", SUFFIXES["fits"]),
    "save_artifacts": ("artifacts", _CATALOG_SUFFIXES),
    "save_photometry": ("photometry", _CATALOG_SUFFIXES),
    "maps": ("maps", (".fits", ".fit")),
}

#: The outputs that hold the rows of all of a file's chips. Each chip has its own of the others.
JOINT_KINDS = ("catalog", "regions", "artifacts")


@dataclass(frozen=True)
class Job:
    """One search: an image or the bands of one field, each with its maps, and the outputs."""

    images: list[ImageName]
    maps: dict[str, list[Any]]
    outputs: list[tuple[Kind, Path]]
    #: A job for each science image, if the file has several.
    chips: tuple["Job", ...] = ()

    @property
    def paths(self) -> list[Path]:
        """Every file that is written."""
        return [path for job in (self, *self.chips[1:]) for _, path in job.outputs]

    @property
    def label(self) -> str:
        """The job's name in messages: its first file, and the number of other bands."""
        more = len(self.images) - 1
        return f"{self.images[0].path}" + (f" and {more} more" if more else "")


def has_bands(options: Namespace) -> bool:
    """Whether the images are the bands of one field."""
    return options.sed is not None or options.sz is not None


def plan(options: Namespace) -> list[Job]:
    """The jobs of a command, none of which writes over an input or over another's output."""
    images = [
        ImageName(image.path, options.hdu if image.hdu is None else image.hdu)
        for name in options.images
        for image in _in_folder(name)
    ]
    maps = {
        name: [
            _in_own_file(item, image)
            for item, image in zip(given * len(images), images, strict=False)
        ]
        for name in MAP_OPTIONS
        if (given := getattr(options, name))
    }
    templates = list(_templates(options))
    groups = [slice(None)] if has_bands(options) else [slice(n, n + 1) for n in range(len(images))]
    groups, jobs = [slice(None)] if options.together else groups, []
    for group in groups:
        name = _name(options.images[0] if options.together else images[group][0], images)
        outputs = [(kind, expanded(text.replace("{name}", name))) for kind, text in templates]
        job = Job(images[group], {key: maps[key][group] for key in maps}, outputs)
        chips = () if options.together or options.reference else _chips(job)
        job = replace(job, images=chips[0].images) if chips else job
        jobs.append(replace(job, chips=chips) if len(chips) > 1 else job)
    _check_distinct(jobs, _tables_and_shapes(options))
    return jobs


def check_outputs(job: Job, *, overwrite: bool) -> None:
    """Make the folders of the job's outputs, and raise if one could not be written."""
    for path in job.paths:
        if not path.parent.exists():
            path.parent.mkdir(parents=True)
        check_writable(path, overwrite=overwrite)


def _chips(job: Job) -> tuple[Job, ...]:
    """Return a job for each science image, unless an HDU has been chosen."""
    items = [item for items in job.maps.values() for item in items]
    named = [item for item in items if isinstance(item, ImageName) and item.hdu is not None]
    try:
        maps = {(path, at) for path, hdu in named for at in image_hdus(path, hdu)}
        bands = [
            [ImageName(path, at) for at in image_hdus(path) if (path, at) not in maps]
            for path, hdu in job.images
            if hdu is None
        ]
    except (OSError, ValueError):  # the search reports it, and goes on to the other files
        return ()
    if len(bands) < len(job.images) or len(set(map(len, bands))) > 1 or not bands[0]:
        return ()
    own = [(kind, path) for kind, path in job.outputs if kind not in JOINT_KINDS]
    first, *others = map(list, zip(*bands, strict=True))
    chips = [Job(first, {}, own)]
    for images in others:
        ending = rf"_hdu{images[0].hdu}\g<0>"
        renamed = [(k, Path(re.sub(r"\.\w+(\.gz)?$", ending, str(path)))) for k, path in own]
        chips.append(Job(images, {}, renamed))
    return tuple(chips)


def _in_folder(name: ImageName) -> list[ImageName]:
    """Return a folder's FITS files, or else the one file."""
    if name.path is None or not name.path.is_dir():
        return [name]
    from saf_photutils.exposures.search import fits_files

    if not (paths := fits_files(name.path)):
        raise UsageError(f"the folder {name.path} holds no FITS file")
    return [ImageName(path, name.hdu) for path in paths]


def _in_own_file(item: Any, image: ImageName) -> Any:
    is_own = isinstance(item, ImageName) and item.path is None
    return ImageName(image.path, item.hdu) if is_own else item


def _name(image: ImageName, images: list[ImageName]) -> str:
    """Return the value of ``{name}``: the file's stem, plus the HDU if the file is given twice."""
    name = _FITS_SUFFIX.sub("", image.path.name or image.path.resolve().name, count=1)
    if image.hdu is None or [other.path for other in images].count(image.path) == 1:
        return name
    return f"{name}_" + re.sub(r"\W", "", str(image.hdu))


def _templates(options: Namespace) -> Iterator[tuple[Kind, str]]:
    for text in options.output or [DEFAULT_CATALOG]:
        if text.endswith("/") or expanded(text).is_dir():
            yield "catalog", str(Path(text, DEFAULT_CATALOG))
        else:
            _check_suffix("output", text, (*_CATALOG_SUFFIXES, *_OTHER_OUTPUTS))
            kind = _OTHER_OUTPUTS.get(Path(text).suffix.lower(), "catalog")
            if kind != "catalog" and options.ndim not in (None, 2):
                raise UsageError(f"{text}: such files are for two-dimensional images")
            yield kind, text
    if options.save_psf is not None and has_bands(options):
        raise UsageError("--save-psf takes one band at a time: leave out --sed or --sz")
    for option, (kind, suffixes) in _SAVED.items():
        if (text := getattr(options, option)) is not None:
            yield kind, _check_suffix(option, text, suffixes)
    if options.plot is not None:
        yield "plot", _check_suffix("plot", options.plot, _figure_suffixes())


def _figure_suffixes() -> tuple[str, ...]:
    if find_spec("matplotlib") is None:
        raise UsageError("--plot needs matplotlib: pip install matplotlib")
    from matplotlib.backend_bases import FigureCanvasBase

    return tuple(f".{suffix}" for suffix in FigureCanvasBase.get_supported_filetypes())


def _check_suffix(option: str, text: str, suffixes: tuple[str, ...]) -> str:
    if not text.lower().endswith(suffixes):
        raise UsageError(f"{flag(option)} {text} must end in {', '.join(suffixes)}")
    return text


def _tables_and_shapes(options: Namespace) -> list[Path]:
    named = [
        options.spectrum,
        options.cl,
        options.positions,
        options.calibrate,
        *(options.psf or ()),
    ]
    if options.reference is not None:
        named.append(options.reference.path or Path(f"[{options.reference.hdu}]"))
    if options.profile is not None and options.profile not in PROFILES:
        named.append(Path(options.profile))
    paths = [expanded(path) for path in named if isinstance(path, Path)]
    for path in paths:
        if not path.is_file():
            raise UsageError(f"there is no file {path}")
    return paths


def _check_distinct(jobs: list[Job], other_inputs: list[Path]) -> None:
    named = [item for job in jobs for items in (job.images, *job.maps.values()) for item in items]
    paths = [item.path for item in named if isinstance(item, ImageName) and item.path]
    inputs = {_identity(path) for path in paths + other_inputs}
    written = set()
    for path in (path for job in jobs for path in job.paths):
        identity = _identity(path)
        if identity in inputs:
            raise UsageError(f"{path} is an input, and is never replaced")
        if identity in written:
            raise UsageError(
                f"{path} would be written twice: put {{name}} in each output's name, "
                "and give images of the same name a command each"
            )
        written.add(identity)


def _identity(path: Path) -> object:
    """Return a key that is equal for two paths to one file, despite links or letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino
