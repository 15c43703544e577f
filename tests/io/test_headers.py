from contextlib import nullcontext

import astropy.units as u
import pytest
from astropy.io import fits
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from fits_headers import sky_header
from hypothesis import given
from hypothesis import strategies as st

from saf_photutils.io.beams import header_beam
from saf_photutils.io.units import header_unit, parse_unit
from saf_photutils.io.wcs import header_wcs


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("JY/BEAM", u.Jy / u.beam),
        ("Jy/Beam ", u.Jy / u.beam),
        ("mJy/beam", u.mJy / u.beam),
        ("MJY/BEAM", u.mJy / u.beam),
        ("MJY/SR", u.MJy / u.sr),
        ("JY/BEAM.KM/S", u.Jy / u.beam * u.km / u.s),
        ("COUNTS/S", u.ct / u.s),
        ("ELECTRONS/S", u.electron / u.s),
        ("e-/s", u.electron / u.s),
        ("K_CMB", u.K),
        ("1e-17 erg/s/cm2", u.Unit("1e-17 erg/(s cm2)")),
        ("COMPTON-Y", None),
        ("1e400 m", None),
        ("erg/s/cm2/A", u.erg / u.s / u.cm**2 / u.AA),
        ("ERG/CM2/S/A/ARCSEC2", u.erg / u.s / u.cm**2 / u.AA / u.arcsec**2),
        ("erg s-1 cm-2 A-1", u.erg / u.s / u.cm**2 / u.AA),
        ("erg/s/cm^2/a", u.erg / u.s / u.cm**2 / u.AA),
        ("W/M2/UM", u.W / u.m**2 / u.um),
        ("PH/CM2/S/KEV", u.ph / u.cm**2 / u.s / u.keV),
        ("C/S", u.ct / u.s),
        ("Jy/beam m s-1", u.Jy / u.beam * u.m / u.s),
        ("Jy/beam.Hz", u.Jy / u.beam * u.Hz),
        ("N/A", None),
        ("S/N", None),
        ("JY/B", u.Jy / u.beam),
        ("mas/a", u.mas / u.yr),
        ("pA", u.pA),
        ("uK_RJ", u.uK),
        ("MK_CMB", u.mK),
        ("K (Tb)", u.K),
        ("muK_CMB^2", u.uK**2),
        ("mag(AB)", u.ABmag),
        ("ABMAG", u.ABmag),
        ("STmag", u.STmag),
        ("", None),
        (3, None),
    ],
)
def test_units(text, unit):
    assert header_unit(fits.Header({"BUNIT": text})) == unit


@given(st.text("JyKmse-+*/^().0123 ", max_size=10))
def test_no_unit_text_raises(text):
    assert isinstance(parse_unit(text), u.UnitBase | None)


def test_an_unparsable_card_is_passed_over():
    header = sky_header()
    header.append(fits.Card.fromstring("BUNIT   = 'unclosed"))
    header.append(fits.Card.fromstring("bad key = 1.2.3"))
    assert header_unit(header) is None
    assert header_wcs(header).pixel_to_world(9, 19).ra.deg == pytest.approx(150)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "RA---XXX", "CTYPE2": "DEC--XXX"},
        {"CTYPE2": "FREQ"},
        {"CDELT1": 0.0},
        {"CDELT1": "n/a", "CDELT2": "n/a"},
        {"CRVAL2": 200.0},
        {"CRVAL1": "10:00:00"},
        {"CUNIT1": "furlong"},
    ],
)
def test_a_broken_wcs_is_none(cards):
    with pytest.warns(AstropyUserWarning, match="WCS is broken"):
        assert header_wcs(sky_header(**cards)) is None


def test_a_missing_wcs_is_none():
    assert header_wcs(fits.Header({"NAXIS": 2})) is None


@pytest.mark.parametrize(
    "cards",
    [
        {},
        {"CRVAL1": "150.0"},
        {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"},
        {"CTYPE3": "FREQ", "CTYPE4": "STOKES"},
    ],
)
def test_sip_is_applied(cards, caplog):
    with nullcontext() if "CTYPE1" in cards else pytest.warns(match="CTYPE lacks -SIP. They are"):
        wcs = header_wcs(sky_header(A_ORDER=2, B_ORDER=2, A_2_0=1e-3, **cards))
    expected = header_wcs(sky_header()).pixel_to_world(9 + 100 + 1e-3 * 100**2, 19)
    assert wcs.pixel_to_world(109, 19).separation(expected).arcsec < 1e-6
    assert not caplog.records


def test_sip_is_applied_where_the_distortion_tables_are_missing():
    marked = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    with pytest.warns(match="distortion tables that are out of reach"):
        wcs = header_wcs(sky_header(**marked, A_2_0=1e-3, CPDIS1="Lookup", DP1="EXTVER: 1"))
    expected = header_wcs(sky_header()).pixel_to_world(9 + 100 + 1e-3 * 100**2, 19)
    assert wcs.pixel_to_world(109, 19).separation(expected).arcsec < 1e-6


@pytest.mark.parametrize("equinox", ["1950.0", "B1950"])
def test_numbers_in_quotes_keep_their_meaning(equinox):
    found = header_wcs(sky_header(CROTA2="30.0", EQUINOX=equinox)).pixel_to_world(99, 0)
    expected = WCS(sky_header(CROTA2=30.0, EQUINOX=1950.0)).pixel_to_world(99, 0)
    assert found.frame.name == "fk4"
    assert found.separation(expected).arcsec < 1e-6


def test_a_plate_solution(observed):
    with fits.open(observed / "M6707HH.fits") as hdulist:
        centre = header_wcs(hdulist[0].header).pixel_to_world(529, 529)
    assert (centre.ra.deg, centre.dec.deg) == pytest.approx((132.83, 11.81), abs=0.02)


@pytest.mark.parametrize(
    ("cards", "degrees"),
    [
        ({"BMAJ": 0.02, "BMIN": 0.01, "BPA": 30}, (0.02, 0.01, 30)),
        ({"BMAJ": "0.02"}, (0.02, 0.02, 0)),
        ({"BMAJ": 0.01, "BMIN": 0.02}, (0.02, 0.01, 90)),
        ({"HISTORY": "AIPS   CLEAN BMAJ=  2.0E-02 BMIN=  1.0E-02 BPA= -45.00"}, (0.02, 0.01, -45)),
        ({"HISTORY": "CONVL BMAJ= 72.0000 BMIN= 36.0000 BPA=  30.0/Output beam"}, (0.02, 0.01, 30)),
        ({"HISTORY": "IMAGR BMAJ= 0.0000 BMIN= 0.0000 BPA= 0.0"}, None),
        ({"HISTORY": "IMMOD BMAJ= 5.0000 BMIN= 5.0000 BPA= 0.0"}, None),
        ({"BMAJ": (72.0, "[arcsec] major axis")}, (0.02, 0.02, 0)),
        ({"BMAJ": (72.0, "[arcsec] at 1.4 GHz")}, (0.02, 0.02, 0)),
        ({"BMAJ": (1.2, "in arcmin")}, (0.02, 0.02, 0)),
        ({"BMAJ": (0.02, "= 72 arcsec")}, (0.02, 0.02, 0)),
        ({"BMAJ": 0}, None),
        ({}, None),
    ],
)
def test_beam(cards, degrees):
    header = fits.Header()
    header.update(cards)
    beam = header_beam(header)
    assert (beam and tuple(angle.to_value("deg") for angle in beam)) == degrees


def test_the_last_aips_task_gives_the_beam():
    header = fits.Header()
    header.add_history("AIPS   CLEAN BMAJ=  1.3889E-03 BMIN=  1.3889E-03 BPA=   0.00")
    header.add_history("CONVL BMAJ= 12.0000 BMIN= 10.0000 BPA=  20.0/Output beam")
    major, minor, angle = header_beam(header)
    assert (major.to_value("arcsec"), minor.to_value("arcsec"), angle.value) == pytest.approx(
        (12, 10, 20)
    )


def test_a_beam_in_meta_may_have_a_unit():
    assert header_beam({"BMAJ": 36 * u.arcsec}).major.to_value("deg") == pytest.approx(0.01)
