"""The frequencies that suit an array of microphones."""

import numpy as np

from jade_torch.model.geometry import distances, in_space, places
from jade_torch.model.sky.shape import sky_of
from jade_torch.model.view import View

# Aliases move with frequency and the truth does not, so the band runs on past where they begin.
_PAST_ALIASING = 1.8
_NARROWEST, _WIDEST = 0.01, 4.0  # wavelengths of radius; the grid grows with its square


def default_band(positions: np.ndarray, sample_rate: float, speed: float) -> tuple[float, float]:
    """In Hz: from where the radius is a hundredth of a wavelength, to past where it aliases."""
    points = in_space(positions - positions.mean(0))
    reach = float(np.abs(points).max())
    is_line = sky_of(points / (reach or 1), View()).axis is not None
    spacing = float(np.median(distances(places(points)).min(-1)))
    if not 1e-4 < spacing / speed * sample_rate < 50:
        raise ValueError(
            f"neighbouring sensors are {spacing:g} m apart, which does not suit this sound: check "
            "that the positions are distinct and in metres, or give the band"
        )
    half_wave = speed / (2 * spacing)
    # A line's grid grows only with its length.
    ceiling = min(0.45 * sample_rate, (_WIDEST**2 if is_line else _WIDEST) * speed / reach)
    clear = min(half_wave, ceiling)
    while 1.05 * clear <= min(2 * half_wave, ceiling):
        # On a line, only sources near its ends alias before the spacing is a whole wavelength.
        if not is_line and sky_of(points * 1.05 * clear / speed, View()).lobes.are_grating:
            break
        clear *= 1.05
    high = min(_PAST_ALIASING * clear, ceiling)
    return min(_NARROWEST * speed / reach, high / 8), high
