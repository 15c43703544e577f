import astropy.units as u
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from defects import trail
from fits_headers import sky_header
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from photutils.utils import NoDetectionsWarning
from scenes import noise, star_field, stars

from saf_photutils import (
    CompletenessTable,
    GaussianProfile,
    MatchedFinder,
    PowerLawSpectrum,
    PurityTable,
    WaveletFinder,
)
from saf_photutils.plotting.preview import MOST_BINS


def with_source(shape, centre, height=12.0):
    squares = sum((axis - at) ** 2 for axis, at in zip(np.indices(shape), centre, strict=True))
    return np.random.default_rng(0).normal(size=shape) + height * np.exp(-squares / 3.25)


def panels(result):
    return result.plot(Figure()).axes


def test_an_image_is_drawn_on_the_sky_with_its_detection_and_its_snr():
    image = NDData(with_source((80, 120), (30, 90)), unit="Jy", wcs=WCS(sky_header()))
    result = MatchedFinder(fwhm=3).analyze(image)
    figure = result.plot()
    plt.close(figure)
    figure.draw_without_rendering()
    data, snr, spectrum, histogram = figure.axes[:4]
    assert isinstance(data, WCSAxes)
    assert_array_equal(data.images[0].get_array(), image.data)
    assert_allclose(data.collections[0].get_offsets(), [[90, 30]], atol=0.3)
    assert_allclose(snr.images[0].get_array(), result.snr.data)
    q, power = spectrum.lines[0].get_data()
    assert_allclose(power, result.spectrum(q))
    density, edges, _ = histogram.patches[0].get_data()
    assert_allclose(density[np.abs(edges[:-1] + 0.125) < 0.2], 0.4, atol=0.05)


def test_a_galaxy_is_drawn_as_its_ellipse():
    image = stars((50, 40), 50, 12, (80, 120), ratio=0.5, theta=30) + noise((80, 120))
    rings = panels(MatchedFinder(fwhm=3).analyze(image))[0].collections[0]
    assert_allclose(rings.get_heights() / rings.get_widths(), [0.5], rtol=0.05)
    assert_allclose(rings.get_angles(), [30], atol=2)


def test_artifacts_are_drawn_as_crosses():
    shape = (80, 120)
    bands = [noise(shape), noise(shape, 1) + stars((90, 30), 80, 3, shape)]
    bands[0] += stars((30, 40), 20, 6, shape)
    finder = MatchedFinder(profile=GaussianProfile(5), psf=3.0, sed=[1, 0.01])
    (crosses,) = panels(finder.analyze(bands))[0].lines
    assert_allclose(crosses.get_xydata(), [[90, 30]], atol=0.2)


def test_the_filter_is_drawn_at_its_true_wavenumbers():
    finder = WaveletFinder(fwhm=6, spectrum=PowerLawSpectrum(0, 1))
    with pytest.warns(NoDetectionsWarning):
        axes = panels(finder.analyze(with_source((100, 100), (0, 0), 0)))
    assert axes[0].get_title() == "Data, with no detections"
    q, response = axes[-1].lines[0].get_data()
    # The Mexican hat of a Gaussian's own width.
    x = (q * 6 / 2.3548) ** 2 / 2
    assert_allclose(response, x * np.exp(1 - x), atol=0.05)


def test_a_line_is_drawn_with_a_mark_and_both_cuts():
    line = with_source((600,), (200,), -12)
    data, snr = panels(MatchedFinder(fwhm=3, ndim=1, sign="both").analyze(line))[:2]
    assert_array_equal(data.lines[0].get_ydata(), line)
    assert_allclose(data.lines[1].get_xdata(), [200], atol=0.3)
    assert [cut.get_ydata()[0] for cut in snr.lines[1:]] == [-5, 5]


def test_a_cube_is_seen_along_its_first_axis():
    cube = with_source((20, 24, 30), (8, 10, 20))
    data = panels(MatchedFinder(fwhm=3, ndim=3).analyze(cube, wcs=WCS(sky_header())))[0]
    assert_array_equal(data.images[0].get_array(), cube.max(axis=0))
    assert_allclose(data.collections[0].get_offsets(), [[20, 10]], atol=0.3)


def test_bands_have_a_spectrum_each_and_scales_a_filter_each():
    bands = [with_source((70, 70), (30, 30)), with_source((70, 70), (30, 39))[:, ::-1]]
    axes = panels(MatchedFinder(fwhm=3, scales=[2.5, 4], sed=[1, 1]).analyze(bands))
    assert_array_equal(axes[0].images[0].get_array(), bands[0])
    assert len(axes[2].lines) == 2
    assert [line.get_label() for line in axes[-1].lines] == ["Filter at 2.5 pix", "Filter at 4 pix"]


def test_counts_are_smoothed_and_keep_their_gaps():
    counts, exposure = np.random.default_rng(0).poisson(0.05, (80, 80)), np.ones((80, 80))
    counts[50:53, 20:23] += 3
    exposure[:, 60:] = 0
    result = MatchedFinder(fwhm=3, statistic="poisson").analyze(counts, exposure=exposure)
    shown = panels(result)[0].images[0].get_array()
    assert_array_equal(shown.mask, exposure == 0)
    assert shown.sum() == pytest.approx(counts[:, :60].sum(), rel=0.03)


def test_a_large_dask_image_is_binned_across_tiles_without_losing_a_peak():
    image = with_source((60, 2505), (31, 1669))
    result = MatchedFinder(fwhm=3).analyze(da.from_array(image, 900))
    data, snr = (ax.images[0].get_array() for ax in panels(result)[:2])
    assert max(data.shape) <= MOST_BINS[2]
    assert_allclose(data, image.reshape(20, 3, -1, 3).mean(axis=(1, 3)))
    assert_allclose(snr, np.asarray(result.snr.data).reshape(20, 3, -1, 3).max(axis=(1, 3)))


def test_a_blank_image_can_be_drawn_and_a_masked_one_says_why_not():
    with pytest.warns(NoDetectionsWarning):
        blank, masked = (MatchedFinder(fwhm=3).analyze(np.full((20, 20), v)) for v in (0, np.nan))
    blank.plot(figure := Figure())
    figure.draw_without_rendering()
    assert_array_equal(figure.axes[0].images[0].get_array(), 0)
    with pytest.raises(ValueError, match="no usable pixel"):
        masked.plot()


def test_completeness_has_a_curve_for_each_scale():
    shares = np.array([0.9, 0.1, 1.0, 0.0])
    table = CompletenessTable(
        {
            "flux": [100, 1, 100, 1] * u.mJy,
            "scale": [2, 2, 4, 4] * u.arcmin,
            "completeness": shares,
            "completeness_low": 0.9 * shares,
            "completeness_high": 0.1 + 0.9 * shares,
        }
    )
    ax = table.plot(Figure().add_subplot())
    assert [curve.get_label() for curve in ax.containers] == ["Scale 2 arcmin", "Scale 4 arcmin"]
    assert_allclose(ax.containers[0][0].get_xydata(), [[1, 0.1], [100, 0.9]])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Injected flux (mJy)", "log")


def test_purity_is_drawn_with_its_intervals():
    names = ["snr", "purity", "purity_low", "purity_high"]
    table = PurityTable(rows=[(4, 0.7, 0.6, 0.75), (9, np.nan, np.nan, np.nan)], names=names)
    (bars,) = table.plot(Figure().add_subplot()).collections
    assert_allclose(bars.get_segments()[0], [[4, 0.6], [4, 0.75]])


def test_a_trail_is_drawn_along_its_length():
    image = star_field()[0] + trail((128, 100), 0, 20)
    (dots,) = panels(MatchedFinder(fwhm=3).analyze(image))[0].lines
    assert np.ptp(dots.get_xdata()) == 255
    assert_allclose(dots.get_ydata(), 100, atol=3)
