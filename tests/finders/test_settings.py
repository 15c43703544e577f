import copy
import inspect
import pickle
import re

import astropy.units as u
import numpy as np
import pytest
from astropy.convolution import Gaussian2DKernel
from astropy.modeling.models import Gaussian2D
from hypothesis import given, settings
from hypothesis import strategies as st
from photutils.detection import DAOStarFinder

from saf_photutils.finders.settings.constructor import (
    FinderSettings,
    WaveletSettings,
    as_dict,
    beam_profiles,
    check_complete,
    snr_cut,
    source_profile,
    theta_degrees,
)
from saf_photutils.profiles import GaussianProfile, MultiquadricProfile
from saf_photutils.spectra.models import PowerLawSpectrum

CLUSTER = MultiquadricProfile(2.0)
KERNEL = Gaussian2DKernel(1.5).array

GOOD = [
    *[("threshold", value) for value in (0, -1.5, -np.inf, 3 * u.mJy, np.float32(2))],
    *[("fwhm", value) for value in (2, 4 * u.pix, 3 * u.arcsec, np.float32(2), np.array(2.5))],
    ("ratio", 0.5),
    ("theta", -1 * u.rad),
    ("n_sigma", 3),
    ("scales", [2, 1]),
    ("scales", [1 * u.arcmin, 1 * u.deg]),
    ("flux_radius", np.inf),
    ("spectrum", PowerLawSpectrum(3)),
    ("background", -2.0),
    ("sign", "both"),
    ("ndim", 3),
    ("sed", [1, -2]),
    ("n_brightest", 3.0),
    ("peakmax", 5 * u.Jy),
    ("min_separation", 0),
    ("roundlo", -np.inf),
    ("exclude_border", np.True_),
]

BAD = [
    *[("threshold", value) for value in (np.nan, "5", 1j, True)],
    *[("fwhm", value) for value in (-3, 0, np.inf, [1, 2], 3 * u.kg, "3")],
    *[("scales", value) for value in ([], [1, 1], [1, -2], [[1, 2]], np.arange(1, 66), [1] * u.s)],
    *[("sed", value) for value in (1, [0, 0], [1, np.nan], np.ones(33))],
    *[("xycoords", value) for value in ([1, 2], [[1, 2, 3]], [[1, np.nan]], [[1, 2]] * u.deg)],
    *[("sharpness_range", value) for value in (1, (1, 0), (0, np.nan), (0, 1, 2))],
    ("ratio", 1.5),
    ("theta", 1 * u.m),
    ("sigma_radius", 0),
    ("n_sigma", 5 * u.Jy),
    ("min_scales", 2),
    ("flux_radius", -1),
    ("spectrum", 3),
    ("background", np.inf),
    ("background", "sky"),
    ("sign", True),
    ("discretize", "oversample"),
    ("ndim", 4),
    ("statistic", "cash"),
    ("workers", 0),
    ("progress_bar", "no"),
    ("brightest", 2.5),
    ("peakmax", [1, 2]),
    ("min_separation", -1),
    ("sharplo", 2),
    ("roundhi", np.nan),
]

CONTRADICTIONS = [
    ({"fwhm": 3}, {"profile": CLUSTER}),
    ({"fwhm": 3}, {"psf": 2}),
    ({"fwhm": 3, "threshold": 0}, {"sed": [1, 2]}),
    ({"fwhm": 3, "statistic": "poisson"}, {"threshold": 1}),
    ({"fwhm": 3, "statistic": "poisson"}, {"sed": [1, 2]}),
    ({"fwhm": 3, "statistic": "poisson"}, {"sign": "both"}),
    ({"fwhm": 3, "statistic": "poisson"}, {"spectrum": PowerLawSpectrum(2)}),
    ({"fwhm": 3, "scales": [1, 2], "min_scales": 2}, {"scales": None}),
    ({"fwhm": 3, "ratio": 0.5}, {"ndim": 3}),
    ({"fwhm": 3, "sharplo": 0.1}, {"ndim": 1}),
    ({"fwhm": 3, "ndim": 1}, {"theta": 1 * u.deg}),
    ({"psf": KERNEL}, {"ndim": 3}),
    ({"psf": 3}, {"psf": [2, 3]}),
    ({"psf": 3}, {"psf": -3}),
    ({"psf": [2, 3], "sed": [1, 2]}, {"sed": [1, 2, 3]}),
    ({"psf": [2, 3], "sed": [1, 2]}, {"psf": [2, 3, 4]}),
]


@pytest.mark.parametrize("cls", [FinderSettings, WaveletSettings])
def test_signature_names_and_documents_every_keyword(cls):
    names = list(inspect.signature(cls).parameters)
    assert ["self", *names] == list(inspect.signature(cls.__init__).parameters)
    assert names[:5] == ["threshold", "fwhm", "ratio", "theta", "sigma_radius"]
    assert set(inspect.signature(DAOStarFinder).parameters) <= set(names)
    assert ("wavelet" in names) == (cls is WaveletSettings)
    assert ", ".join(re.findall(r"^(\w.*?) : ", cls.__doc__, re.MULTILINE)).split(", ") == names
    finder = cls(5, 3, sharplo=0.3, brightest=4)
    assert vars(cls(**{name: getattr(finder, name) for name in names})) == vars(finder)


@pytest.mark.parametrize(("name", "value"), GOOD)
def test_good_values_read_back(name, value):
    assigned = FinderSettings(fwhm=3)
    setattr(assigned, name, value)
    for finder in (assigned, FinderSettings(**{"fwhm": 3, name: value})):
        assert getattr(finder, name) == value


@pytest.mark.parametrize(("name", "value"), BAD)
def test_bad_values_raise_by_name_and_change_nothing(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        FinderSettings(**{"fwhm": 3, name: value})
    finder = FinderSettings(fwhm=3)
    with pytest.raises((TypeError, ValueError), match=name):
        setattr(finder, name, value)
    assert vars(finder) == vars(FinderSettings(fwhm=3))


@pytest.mark.parametrize(("start", "change"), CONTRADICTIONS)
def test_contradictions_raise_by_name_and_change_nothing(start, change):
    ((name, value),) = change.items()
    with pytest.raises(ValueError, match=name):
        FinderSettings(**start | change)
    finder = FinderSettings(**start)
    before = dict(vars(finder))
    with pytest.raises(ValueError, match=name):
        setattr(finder, name, value)
    assert all(value is before[key] for key, value in vars(finder).items())


def test_assignment_may_pass_through_having_no_shape():
    finder = FinderSettings(fwhm=3)
    assert (source_profile(finder), beam_profiles(finder)) == (GaussianProfile(3), (None,))
    finder.fwhm, finder.scales = None, [2, 3]
    with pytest.raises(ValueError, match="fwhm, profile and psf"):
        check_complete(finder)
    finder.profile = CLUSTER
    check_complete(finder)
    assert source_profile(finder) is CLUSTER


@pytest.mark.parametrize(
    "given",
    [
        *({"ndim": 1}, {"scales": [1, 2]}, {"ratio": 0.5}),
        *({"psf": 3, "scales": [1]}, {"psf": [3, None], "sed": [1, 2]}),
    ],
)
def test_constructor_needs_a_whole_shape(given):
    with pytest.raises(ValueError, match="psf"):
        FinderSettings(**given)


def test_beams():
    assert source_profile(FinderSettings(psf=3)) is None
    assert beam_profiles(FinderSettings(fwhm=3, sed=[1, 2])) == (None, None)
    finder = FinderSettings(profile=CLUSTER, sed=[1, 2] * u.K, psf=[5, 7] * u.arcmin)
    assert beam_profiles(finder) == (GaussianProfile(5 * u.arcmin), GaussianProfile(7 * u.arcmin))
    finder.psf = (KERNEL, Gaussian2D(1, 0, 0, 1.5, 1.5))
    assert [beam.scale for beam in beam_profiles(finder)] == pytest.approx(
        [1.5 * 2.3548] * 2, rel=0.01
    )
    finder.psf = np.stack([KERNEL, KERNEL])
    assert [beam.ndim for beam in beam_profiles(finder)] == [2, 2]


def test_old_spellings_are_views():
    finder = FinderSettings(fwhm=3, sharphi=2, peakmax=9)
    assert (finder.sharpness_range, finder.roundness_range) == ((0.2, 2), None)
    assert (finder.sharplo, finder.roundlo, finder.peak_max) == (0.2, None, 9)
    finder.roundlo, finder.brightest, finder.peak_max, finder.sharphi = -0.5, 7, None, None
    assert (finder.sharpness_range, finder.roundness_range) == (None, (-0.5, 1))
    assert (finder.n_brightest, finder.peakmax) == (7, None)
    assert FinderSettings(fwhm=3, sharplo=2, sharphi=3).sharpness_range == (2, 3)
    for both in ({"brightest": 1, "n_brightest": 2}, {"roundhi": 2, "roundness_range": (0, 1)}):
        with pytest.raises(ValueError, match="contradicts"):
            FinderSettings(fwhm=3, **both)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.sampled_from(GOOD + BAD), max_size=8))
def test_assignments_reach_only_what_the_constructor_accepts(changes):
    finder = FinderSettings(fwhm=3)
    for name, value in changes:
        before = repr(finder)
        try:
            setattr(finder, name, value)
        except (TypeError, ValueError):
            assert repr(finder) == before
    assert repr(FinderSettings(**as_dict(finder))) == repr(finder)


def test_arrays_are_copied_unless_large():
    small, large, scales = np.ones((4, 4)), np.ones((600, 600)), [1, 2]
    finder = FinderSettings(small, 3, background=large, scales=scales)
    small[:] = 0
    scales.append(3)
    assert finder.threshold.all()
    assert finder.scales == [1, 2]
    assert finder.background is large


def test_derived_values():
    cuts = [{}, {"threshold": 1}, {"threshold": 1, "n_sigma": 3}]
    assert [snr_cut(FinderSettings(fwhm=3, **cut)) for cut in cuts] == [5, None, 3]
    assert theta_degrees(FinderSettings(fwhm=3, theta=np.pi * u.rad)) == pytest.approx(180)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))]
)
def test_copies_are_independent(clone):
    finder = WaveletSettings(np.ones((9, 9)), 3 * u.arcsec, wavelet="dog", sharplo=0)
    finder.note = "mine"
    other = clone(finder)
    finder.fwhm = 2
    assert (other.note, source_profile(other)) == ("mine", GaussianProfile(3 * u.arcsec))
    assert repr(other) == (
        "WaveletSettings(threshold=<ndarray of shape (9, 9)>, fwhm=3.0 arcsec, "
        "sharpness_range=(0.0, 1.0), wavelet='dog')"
    )


def test_only_wavelet_settings_take_a_wavelet():
    assert WaveletSettings(fwhm=3).wavelet == "mexican_hat"
    with pytest.raises(TypeError, match="wavelet"):
        FinderSettings(fwhm=3, wavelet="dog")
    with pytest.raises(ValueError, match=r"wavelet.*'haar'"):
        WaveletSettings(fwhm=3, wavelet="haar")
    with pytest.raises(ValueError, match="MatchedFinder"):
        WaveletSettings(fwhm=3, sed=[1, 2])
