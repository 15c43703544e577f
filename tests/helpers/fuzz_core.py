"""Random input for the compiled core, through a finder and by direct calls."""

import contextlib
import functools
import os
from pathlib import Path

import numpy as np
from scenes import FINDERS, noise, star_field, stars

from saf_photutils import BetaProfile, GaussianProfile, MatchedFinder, PowerLawSpectrum, open_image
from saf_photutils.engine.core import filters, gridding, meshes, scans
from saf_photutils.engine.data.patch import Patch
from saf_photutils.engine.data.tiles import tile_grid
from saf_photutils.engine.defects.ledger import Ledger
from saf_photutils.engine.scene import Scene, pairs

SETTINGS = {
    "threshold": [5.0, 0.0, -1.0, 1e30, np.inf],
    "ratio": [0.5, 0.1, 0.02, 1e-3, 1e-9, 1e-300],
    "theta": [30, 45, 90, 1e9],
    "sigma_radius": [1e-9, 0.1, 10, 1000, 1e300],
    "n_sigma": [1e-9, 2, 1e300],
    "scales": [[0.3, 2], [2, 2.0001], [1, 4, 16]],
    "sign": [-1, "both"],
    "discretize": ["integrate"],
    "saturation": [0, 10, -np.inf, np.inf],
    "min_separation": [1e-300, 3, 1e300],
    "flux_radius": [1e-300, 2, np.inf],
    "spectrum": [PowerLawSpectrum(3), PowerLawSpectrum(-8), PowerLawSpectrum(12, 1e-30)],
    "statistic": ["poisson"],
    "xycoords": [[[5, 5], [5, 5]], [[-1e9, 1e300]]],
    "exclude_border": [True],
    "reject_artifacts": [False],
}
SHAPES = [
    *({"fwhm": width} for width in (0.25, 1, 2, 2, 3, 3, 11)),
    {},
    {"psf": 2.0},
    {"profile": BetaProfile(2.0), "psf": 1.5},
    {"profile": GaussianProfile(0.01), "psf": 3},
]
ODD_PIXELS = [np.nan, np.inf, -np.inf, 0, 1e6, -1e6, 1e30, 3e38, 1e300, 1e-300]
ODD_NUMBERS = [
    0,
    1,
    2,
    -1,
    3,
    7,
    64,
    10**6,
    2**31 - 1,
    -(2**31),
    0.5,
    np.nan,
    np.inf,
    -np.inf,
    1e30,
]


def search(rng, _, note):
    shape = note(rng.choice([(48, 48), (48, 48), (96, 96), (1, 40), (3, 3), (7, 90), (2, 2)]))
    image = noise(shape, rng.randrange(99)) * note(rng.choice([1, 1, 1, 0, 1e-30]))
    image += stars([[rng.uniform(0, n) for n in shape[::-1]] for _ in range(4)], 50, 3, shape)
    settings = rng.choice(SHAPES) | {
        name: rng.choice(SETTINGS[name]) for name in rng.sample(sorted(SETTINGS), rng.randint(0, 3))
    }
    if "statistic" in settings:
        image = np.abs(image).round()
    maps = {name: np.ones(shape) for name in ("error", "exposure") if rng.random() < 0.15}
    for plane in rng.choices([image, image, *maps.values()], k=rng.randint(0, 2)):
        y, x = (slice(at := rng.randrange(n), at + rng.choice([1, 1, 5, 99])) for n in shape)
        plane[y, x] = note((plane is image, y, x, rng.choice(ODD_PIXELS)))[-1]
    finder, _ = note((rng.choice(FINDERS)(**settings), sorted(maps)))
    result = finder.analyze(image, **maps)
    assert result.catalog is None or np.isfinite(result.catalog["x_centroid"]).all()


def observed(rng, _, note):
    paths = sorted(Path(os.environ["SAF_TEST_DATA"], "observed").glob("*.fits.gz"))
    image = open_image(note(rng.choice(paths)))
    sides = [min(rng.choice([3, 12, 40, 90, 150]), n) for n in image.data.shape]
    firsts = [rng.randrange(n - side + 1) for n, side in zip(image.data.shape, sides, strict=True)]
    box = note(tuple(slice(at, at + side) for at, side in zip(firsts, sides, strict=True)))
    mask = None if image.mask is None else np.asarray(image.mask)[box]
    finder = note(rng.choice(FINDERS)(**rng.choice([{}, {}, {"fwhm": 3}, {"sign": "both"}])))
    table = finder(np.asarray(image.data)[box], mask=mask)
    assert table is None or (np.isfinite(table["flux"]).all() and table["flux_err"].min() > 0)


@functools.cache
def _search():
    return MatchedFinder(fwhm=3).analyze(star_field()[0])._search


def border(rng, _, note):
    def number():
        return rng.choice(ODD_NUMBERS)

    def array(shape, dtype="f8"):
        """Return a random array with some odd values, and at times the wrong shape or dtype."""
        shape = [rng.choice([0, 1, n + 1]) if rng.random() < 0.08 else n for n in shape]
        values = noise(shape, rng.randrange(99)) * rng.choice([1, 1, 30])
        for _ in range(rng.choice([0, 0, 1, 5]) * (values.size > 0)):
            values.flat[rng.randrange(values.size)] = number()
        with np.errstate(all="ignore"):
            return values.astype(dtype if rng.random() < 0.95 else "i2")

    def records(made):
        rows = made.points(np.array([[rng.uniform(20, 90), rng.uniform(20, 90)]] * 3), 30.0)
        for name in rng.sample(rows.dtype.names, 3):
            with np.errstate(all="ignore"):
                rows[name][0] = np.array(number()).astype(rows[name].dtype)
        return note(rows[:1])

    def scene():
        frame, plan = _search().job.frame, _search().plan
        (tile,) = tile_grid(frame.shape, plan.bank.margin, 0)
        made = Scene(Ledger(Patch(tile, frame, plan.calibration, plan.bank.margin)), plan)
        steps = {
            "add": lambda: made.add(records(made)),
            "stamps": lambda: made.canvas.stamps(records(made), rng.choice([-1, 0, 3, 40])),
            "try": lambda: made.attempt(pairs([-1]), pairs(made.append(records(made))), number()),
            "refit": lambda: made.attempt(*[pairs(made.add(records(made)))] * 2, -np.inf),
            "index": lambda: made.attempt(pairs([number()]), pairs([0]), 0.0),
        }
        for name in rng.choices(sorted(steps), k=4):
            steps[note(name)]()

    calls = {
        "scene": scene,
        "runs": lambda: scans.strongest_runs(array((30, 40), "f4"), array((3,)) / 9, number()),
        "sharp": lambda: scans.sharp_excesses(
            array((900,), "f4"),
            *(array((n,), "i8") for n in (2, 5)),
            array((5,)),
            array((2, 2)),
            array((9,), "i8"),
            *(number() for _ in range(5)),
        ),
        "smoothed": lambda: meshes.smoothed(array((2, 5, 6)), array((3,)), number(), True),
        "extrema": lambda: filters.find_extrema(
            array((1, 9, 9), "f4"), array((2, 1, 1, 1), "f4"), number()
        ),
        "sums": lambda: meshes.block_sums(
            array((1, 8, 8), "f4"),
            rng.choice([-1, 0, 1, 2, 2, 64, 2**31 - 1]),
            3,
            (0, 0, rng.choice([0, number()])),
            rng.choice([None, array((1, 4, 4), "f4")]),
        ),
        "at": lambda: meshes.Mesh(array((4, 5)), array((2,)), number()).at(array((6, 2))),
        "on_grid": lambda: meshes.Mesh(array((4, 5)), array((2,)), 2).on_grid(array((2, 7))),
        "spread": lambda: gridding.spread_samples(
            array((2, 9, 9)), array((5, 2)), array((2, 5)), number()
        ),
    }
    # These calls are private, so any plain refusal will do. Only a crash or a hang is a failure.
    with contextlib.suppress(TypeError, ValueError, OverflowError, IndexError):
        calls[note(rng.choice(["scene"] * 5 + sorted(calls)))]()
