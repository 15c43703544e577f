"""How a source's amplitude changes from band to band."""

import astropy.constants as const
import astropy.units as u
import numpy as np

from saf_photutils.io.units import image_unit, is_rayleigh_jeans

_CMB_TEMPERATURE = 2.7255 * u.K


def thermal_sz(frequencies: u.Quantity, unit: str | u.UnitBase) -> u.Quantity:
    r"""Return the thermal Sunyaev-Zel'dovich signal of unit Compton y in each band.

    With :math:`x = h\nu / k T_\mathrm{CMB}`, the change in CMB temperature is
    :math:`T_\mathrm{CMB} [x \coth(x/2) - 4]`. This is the non-relativistic
    spectrum at each band's one frequency, not averaged over a bandpass.

    Parameters
    ----------
    frequencies : `~astropy.units.Quantity`
        The bands' frequencies or wavelengths.
    unit : str or `~astropy.units.Unit`
        The maps' unit: a surface brightness such as ``"MJy/sr"``, or a temperature.
        That is the CMB's (thermodynamic) temperature, unless it is spelled as a
        Rayleigh-Jeans one, such as ``"uK_RJ"``, or comes from such an image's ``unit``.

    Returns
    -------
    `~astropy.units.Quantity`
        One value a band, for a finder's ``sed``. It is negative below 217 GHz.

    Examples
    --------
    >>> import astropy.units as u
    >>> from saf_photutils import thermal_sz
    >>> thermal_sz([100, 143, 353] * u.GHz, "K").round(2)
    <Quantity [-4.11, -2.84,  6.11] K>
    """
    try:
        given = u.Quantity(frequencies, dtype=float, ndmin=1)
        if not np.all(np.isfinite(given.value) & (given.value > 0)):
            raise ValueError(f"frequencies must be positive and finite, not {frequencies!r}.")
        frequency = given.to(u.GHz, u.spectral())
    except (TypeError, u.UnitsError) as error:
        raise u.UnitConversionError(
            f"frequencies must be frequencies or wavelengths with a unit, not {frequencies!r}."
        ) from error

    # astropy makes its constants at import, where no type checker sees them.
    x = (const.h * frequency / (const.k_B * _CMB_TEMPERATURE)).to_value(u.one)  # type: ignore[attr-defined]
    temperature = _CMB_TEMPERATURE * (x / np.tanh(x / 2) - 4)
    target = (image_unit(unit) or unit) if isinstance(unit, str) else unit
    thermodynamic = u.thermodynamic_temperature(frequency, _CMB_TEMPERATURE)
    try:
        if is_rayleigh_jeans(target):
            intensity = temperature.to("Jy/sr", thermodynamic)
            return intensity.to(target, u.brightness_temperature(frequency))
        return temperature.to(target, thermodynamic)
    except (TypeError, ValueError) as error:
        raise u.UnitConversionError(
            f"unit must be a temperature or a surface brightness such as 'MJy/sr', not {unit!r}."
        ) from error
