"""Names, constants and units, which the command line needs before torch is imported."""

import re
from types import SimpleNamespace

METHODS = (
    *("ml", "jade", "unrolled", "paper", "music", "rb-music", "lasso", "nomp", "sbl"),
    *("beamformer", "mvdr", "iaa", "esprit", "anm"),
)
BENCHMARK_METHODS = (*METHODS, "jade-unrefined", "unrolled-unrefined")
WIDEBAND = "wideband"  # the one method for sound
CONVENTION = (
    "Angles are in degrees: azimuth counter-clockwise from +x, elevation up from the x-y plane."
)
SPEED_OF_LIGHT = 299_792_458.0  # m/s
SPEED_OF_SOUND = 343.0  # m/s, in air at 20 °C
RADIUS_95 = 2.448  # standard deviations that enclose 95% of a Gaussian in two dimensions
TRAINING_DEFAULTS = SimpleNamespace(
    layers=33,
    focus_steps=8,
    snr_db=(0.0, 60.0),
    steps=3000,
    recorded_steps=400,
    batch_size=64,
    learning_rate=0.02,
    later_learning_rate=0.004,
)


# Lengths and frequencies that are written with a unit.


def with_plurals(factors: dict[str, float]) -> dict[str, float]:
    """The factor of each unit, from keys that list the spellings of one."""
    return {
        name + plural: factor
        for names, factor in factors.items()
        for name in names.split()
        for plural in ("", "s")
        if name + plural != "ms"
    }


LENGTHS = with_plurals(
    {
        "m metre meter mètre metro": 1.0,
        "dm decimetre decimeter": 0.1,
        "cm centimetre centimeter centimètre centímetro zentimeter": 0.01,
        "mm millimetre millimeter millimètre milímetro": 0.001,
        "\N{MICRO SIGN}m \N{GREEK SMALL LETTER MU}m um micrometre micrometer micron": 1e-6,
        "km kilometre kilometer": 1000.0,
        "in inch inches zoll": 0.0254,
        "ft foot feet": 0.3048,
        "yd yard": 0.9144,
    }
)
FREQUENCIES = {"mHz": 1e-3} | {
    prefix + unit: 1e3**power
    for power, prefix in enumerate(("", "k", "m", "g"))
    for unit in ("hz", "s/s", "sps")
}
_MEASURE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[-+]?inf)\s*(\S*)\s*")


def measured(text: str, units: dict[str, float], flag: str) -> tuple[list[float], bool]:
    """Numbers that commas separate, in metres or hertz, and whether any had a unit.

    A unit on the last alone holds for all.

    >>> measured("433.5,434 MHz", FREQUENCIES, "--band")
    ([433500000.0, 434000000.0], True)
    """
    try:
        return [float(part) for part in text.replace(",", " ").split()], False
    except ValueError:
        parts = [_MEASURE.fullmatch(part) for part in text.split(",")]
    named = [(float(part[1]), part[2]) for part in parts if part]
    if len(named) < len(parts) or any(unit and unit.lower() not in units for _, unit in named):
        example = "35mm" if units is LENGTHS else "2.44GHz"
        raise ValueError(
            f"{flag} takes numbers, which may have a unit as in {example}; got {text!r}"
        )
    factors = [
        units.get(unit) or units.get((unit or named[-1][1]).lower(), 1.0) for _, unit in named
    ]
    # Fifteen digits undo the rounding of the product.
    return [
        float(f"{n * factor:.15g}") for (n, _), factor in zip(named, factors, strict=True)
    ], True
