"""Lengths and frequencies that are written with a unit."""

import re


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
