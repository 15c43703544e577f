"""Times, as cameras write them."""

import math

import pytest
from astropy.io import fits
from astropy.time import Time

from saf_photutils.exposures.times import read_timing

START = Time("2017-12-20T01:33:43.5")
MIDDLE = START.mjd + 30 / 86400


def timing(cards):
    return read_timing(fits.Header({"EXPTIME": 60} | cards))


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "2017-12-20T01:33:43.5"},
        {"DATE-OBS": "2017-12-20T01:33:43.5000000Z"},
        {"DATE-OBS": "2017-12-20 01:33:43.5 UTC"},
        {"DATE-OBS": "2017-12-19T18:33:43.5-0700", "MJD-OBS": 58107.065},
        {"DATE-OBS": "2017-12-20T07:03:43.5+05:30"},
        {"DATE-OBS": "2017/12/20", "TIME-OBS": "01:33:43.5"},
        {"DATE-OBS": "2017-12-20", "UT": "1:33:43.5"},
        {"DATE-OBS": "2017-12-20", "MJD-OBS": START.mjd},
        {"DATE-OBS": "soon", "JD": START.jd},
        {"DATE-OBS": START.tt.isot, "TIMESYS": "TT"},
        {"DATE-OBS": "2017-12-20T01:33:43.5", "EXPTIME": None, "EXPOSURE": "60.0"},
        {"DATE-AVG": "2017-12-20T01:34:13.5", "DATE-OBS": "2017-12-20T01:33:00"},
        {"MJD-OBS": str(START.mjd)},
        {"EXPMID": MIDDLE},
    ],
    ids=str,
)
def test_the_middle_is_read(cards):
    found = timing(cards)
    assert found.mjd == pytest.approx(MIDDLE, abs=0.01 / 86400)
    assert found.conflict == ""


def test_the_last_century_and_a_sixtieth_second_are_read():
    found = timing({"DATE-OBS": "22/04/84", "UT": "10:09:60.0"})
    assert found.mjd == pytest.approx(Time("1984-04-22T10:10:30").mjd, abs=1e-8)


@pytest.mark.parametrize(
    ("date", "mjd", "words"),
    [
        ("2017-12-19T18:33:43.5", START.mjd, "25200 s: DATE-OBS is taken to be local time"),
        ("2017-12-20T01:33:43.5", START.mjd + 100 / 86400, "100 s: DATE-OBS is used"),
        ("2017-12-20T01:33:43.5Z", START.mjd + 1 / 24, "3600 s: DATE-OBS is used"),
    ],
)
def test_cards_that_disagree_are_reported(date, mjd, words):
    found = timing({"DATE-OBS": date, "MJD-OBS": mjd})
    assert found.mjd == pytest.approx(MIDDLE, abs=0.01 / 86400)
    assert words in found.conflict


@pytest.mark.parametrize("cards", [{}, {"DATE-OBS": ""}, {"DATE-OBS": 5, "MJD-OBS": 0}])
def test_no_time_is_invented(cards):
    assert math.isnan(timing(cards).mjd)
