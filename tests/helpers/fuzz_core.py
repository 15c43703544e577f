"""Random input for the compiled core, through a finder and by direct calls."""

import functools

import numpy as np
from scenes import FINDERS, noise, star_field, stars

from saf_photutils import BetaProfile, GaussianProfile, MatchedFinder, PowerLawSpectrum
from saf_photutils.engine import core
from saf_photutils.engine.core import scans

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


@functools.cache
def _design():
    return MatchedFinder(fwhm=3).analyze(star_field()[0])._search.plan.design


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

    def records(dtype):
        rows = np.zeros(rng.choice([0, 1, 3]), dtype)
        for name in dtype.names:
            is_odd = rng.random() < 0.3
            with np.errstate(all="ignore"):
                rows[name] = np.array(number() if is_odd else rng.uniform(0, 40)).astype(
                    rows[name].dtype
                )
        return rows

    def canvas():
        made = core.Canvas(
            array((1, 1, 60, 70), "f4"),
            2,
            [[0, 20, 20], [1, 40, 50]],
            [[0, 0, 0], [1, 60, 70]],
            array((3, 3)) if rng.random() < 0.2 else np.eye(3),
        )
        if rng.random() < 0.3:
            made.set_gaps(array((1, 1, 60, 70)) > 1, True)
        if rng.random() < 0.3:
            getattr(made, rng.choice(["set_depth", "set_excess"]))(array((1, 1, 60, 70), "f4"))
        return made

    def scene():
        made = core.Scene(canvas(), _design(), [0, 0, 0])
        made.refresh()
        steps = {
            "peaks": lambda: made.peaks(array((2,)), number()),
            "try_peaks": lambda: made.try_peaks(records(core.PEAK), array((2,))),
            "add": lambda: made.add(records(core.SOURCE), rng.random() < 0.5),
            "remove": lambda: made.remove([number()]),
            "settle": made.settle,
            "reshape": made.reshape,
            "measure": lambda: made.measure(np.arange(len(made.sources())), number()),
            "sizes": lambda: made.measure_sizes([number()]),
            "noise_cells": lambda: made.noise_cells(number(), number()),
            "coverage": lambda: made.coverage(0, array((4, 3), "i4")),
            "disturb": lambda: made.disturb(array((2, 3)), number()),
            "colours": lambda: made.try_colours(array((2, 3)), number(), [1]),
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
        "fill": lambda: core.fill_with_sky(canvas(), number()),
        "levels": lambda: core.shrunk_levels(
            array((1, 5, 6)), array((1, 5, 6)), number(), [number()], [number()], number()
        ),
        "subtract": lambda: core.subtract_sources(
            canvas(), _design(), [0, number(), 0], records(core.SOURCE), array((3, 1))
        ),
        "spread": lambda: core.spread_samples(
            array((2, 9, 9)), array((5, 2)), array((2, 5)), number()
        ),
    }
    calls[note(rng.choice(["scene"] * 5 + sorted(calls)))]()
