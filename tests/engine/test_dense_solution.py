"""Each way in which the engine solves its likelihood, against one slow dense solution."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import nearest, xy
from scipy import linalg, optimize

from saf_photutils import MatchedFinder, PowerLawSpectrum

SHAPE = (37, 37)
SPECTRA = {
    "white": PowerLawSpectrum(0, amplitude=1),
    "pink": PowerLawSpectrum(1.5, amplitude=1, white=1),
    "cirrus": PowerLawSpectrum(3, amplitude=1, white=1),
}
every_spectrum = pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
LONE = [(60, 3, 18.3, 17.6)]


def observe(sources, noise, shape=SHAPE, seed=0):
    draw = linalg.cholesky(noise, lower=True) @ np.random.default_rng(seed).normal(size=len(noise))
    return (dense.gaussians(shape, np.array(sources)) + draw).reshape(shape)


def assert_agrees(rows, solution, *, loss=0.03, moves=True):
    """Check the rows' errors and values against the optimal (dense) solution.

    The errors may exceed the optimal ones by a fraction of about ``loss``. An unbiased estimate
    differs from the optimal one with σ = sqrt(var - var_optimal), or about sqrt(2 * loss) errors,
    and the values must agree within 3 of those σ.
    """
    names = {"amplitude": 0} | ({"scale": 1} if solution.errors[0, 1] else {})
    if moves:
        names |= {f"{axis}_centroid": 2 + i for i, axis in enumerate("xyz"[: xy(rows).shape[1]])}
    for name, column in names.items():
        errors = solution.errors[:, column]
        assert_allclose(rows[f"{name}_err"], errors * (1 + loss / 2), rtol=loss, err_msg=name)
        misses = np.abs(rows[name] - solution.values[:, column]) / errors
        assert misses.max() < 3 * np.sqrt(2 * loss), name


def search(image, sources, spectrum, settings=None, **maps):
    finder = MatchedFinder(fwhm=3, spectrum=spectrum, ndim=image.ndim, **(settings or {}))
    table = finder(image, **maps)
    assert len(table) == len(sources)
    return nearest(table, np.array(sources)[:, 2:])[1]


@every_spectrum
def test_the_filter_is_the_least_squares_solution(spectrum):
    noise, centred = dense.covariance(spectrum, SHAPE), [(2, 3, 18, 18)]
    for seed in range(3):
        image = observe(centred, noise, seed=seed)
        solution = dense.solve(image, noise, centred, moves=False)
        finder = MatchedFinder(fwhm=3, spectrum=spectrum, n_sigma=1)
        result = finder.analyze(image)
        miss = result.amplitude.data[18, 18] - solution.values[0, 0]
        assert abs(miss) < 0.5 * solution.errors[0, 0]
        assert_agrees(finder.measure(image, [(18, 18)]), solution, moves=False)


@every_spectrum
@pytest.mark.parametrize("offset", [(0, 0), (0.3, -0.4), (0.5, 0.5)])
def test_a_lone_sources_jacobian(spectrum, offset):
    noise, lone = dense.covariance(spectrum, SHAPE), [(60, 3, *np.add(18, offset))]
    image = observe(lone, noise)
    assert_agrees(search(image, lone, spectrum), dense.solve(image, noise, lone))


@pytest.mark.parametrize("shape", [(301,), (15, 15, 15)], ids=["1D", "3D"])
def test_the_jacobian_in_other_dimensions(shape):
    lone = [(60, 3, *(np.array(shape) // 2 + [0.3, -0.2, 0.4][: len(shape)]))]
    noise = np.eye(np.prod(shape))
    image = observe(lone, noise, shape)
    assert_agrees(search(image, lone, SPECTRA["white"]), dense.solve(image, noise, lone))


@every_spectrum
def test_the_jacobian_of_the_scale(spectrum):
    noise, lone = dense.covariance(spectrum, SHAPE), [(40, 3.4, 18.3, 17.6)]
    image = observe(lone, noise)
    rows = search(image, lone, spectrum, {"scales": [2.5, 3.2, 4]})
    assert_agrees(rows, dense.solve(image, noise, lone, stretches=True), loss=0.05)


@every_spectrum
@pytest.mark.parametrize("gap", ["pixels", "column", "half"])
def test_gaps_have_no_weight(spectrum, gap):
    noise, x = dense.covariance(spectrum, SHAPE), np.indices(SHAPE)[1]
    scattered = np.random.default_rng(1).random(SHAPE) < 0.15
    mask = {"pixels": scattered, "column": x == 18, "half": x > 19}[gap]
    image = np.where(mask, 1e3, observe(LONE, noise))
    rows = search(image, LONE, spectrum, mask=mask)
    assert_agrees(rows, dense.solve(image, noise, LONE, mask=mask), loss=0.08)


@pytest.mark.parametrize("worst", [3, 30])
def test_errors_are_weights(worst):
    error = np.where(np.random.default_rng(2).random(SHAPE) < 0.1, worst, 1.0)
    error[18, 18] = worst
    noise = np.diag(error.ravel() ** 2)
    image = observe(LONE, noise)
    rows = search(image, LONE, SPECTRA["white"], error=error)
    assert_agrees(rows, dense.solve(image, noise, LONE), loss=0.05)


@every_spectrum
@pytest.mark.parametrize(
    "others",
    [[(50, 3, 21.1, 18.2)], [(25, 3, 20.8, 20.9)], [(50, 3, 21.6, 17.1), (40, 3, 18.9, 21.3)]],
    ids=["close", "unequal", "triple"],
)
def test_a_blends_covariance(spectrum, others):
    noise, blend = dense.covariance(spectrum, SHAPE), LONE + others
    image = observe(blend, noise)
    assert_agrees(search(image, blend, spectrum), dense.solve(image, noise, blend), loss=0.08)


@every_spectrum
@pytest.mark.parametrize("distance", [1.0, 2.0, 4.0])
def test_given_positions_are_fitted_together(spectrum, distance):
    noise, pair = dense.covariance(spectrum, SHAPE), [*LONE, (20, 3, 18.3 + distance, 17.6)]
    image = observe(pair, noise)
    rows = MatchedFinder(fwhm=3, spectrum=spectrum).measure(image, np.array(pair)[:, 2:])
    assert_agrees(rows, dense.solve(image, noise, pair, moves=False), loss=0.05, moves=False)


@pytest.mark.parametrize(("level", "peak"), [(0.02, 1.5), (0.5, 4), (20, 30)])
def test_counts_reach_the_poisson_likelihoods_maximum(level, peak):
    def expected(values):
        return level + dense.gaussians(SHAPE, np.insert(values, 1, 3)[None])

    def cost(mean):
        return np.sum(mean - counts * np.log(mean))

    truth = np.array([peak, 18.3, 17.6])
    counts = np.random.default_rng(0).poisson(expected(truth))
    best = optimize.minimize(lambda values: cost(expected(values)), truth, method="Nelder-Mead")
    finder = MatchedFinder(fwhm=3, statistic="poisson")
    (row,) = finder(counts.reshape(SHAPE), background=np.full(SHAPE, level))
    for name, value in zip(("amplitude", "x_centroid", "y_centroid"), best.x, strict=True):
        assert abs(row[name] - value) < 0.2 * row[f"{name}_err"]
    ts = 2 * (cost(np.full(counts.size, level)) - best.fun)
    assert row["snr"] == pytest.approx(np.sqrt(ts), rel=0.03)
