"""Which data and which methods take each option. All refusals of an option come from this table."""

from collections.abc import Mapping
from typing import NamedTuple

from jade_torch.names import METHODS

# The kinds of data: the arguments of `estimate` and `estimate_covariance`, and then recordings.
DATA = {
    "snapshots": "`estimate`",
    "scenes": "`combine=`",
    "covariances": "`estimate_covariance`",
    "recorded snapshots": "Recorded snapshots",
    "recorded covariance": "Recorded covariances",
    "recorded sound": "Recorded sound",
}
_ARRAYS = "snapshots", "scenes"
_NARROWBAND = tuple(kind for kind in DATA if kind != "recorded sound")
_OURS = "ml", "jade", "unrolled"
# These need every sensor of a ring or of a grid.
NEED_ALL_SENSORS = "rb-music", "esprit"


class Use(NamedTuple):
    """The kinds of data, and the methods, that take an option."""

    data: tuple[str, ...]
    methods: tuple[str, ...] = METHODS


USES = {
    "method=": Use(_NARROWBAND),
    "refine=False": Use(_NARROWBAND),
    "weights=": Use(_NARROWBAND, ("unrolled",)),
    "max_sources=": Use(_NARROWBAND),
    "dynamic_range=": Use(_NARROWBAND),
    "false_alarm=": Use(_NARROWBAND),
    "noise=": Use(_NARROWBAND),
    "wavelength=": Use(_ARRAYS),
    "mask=": Use(_ARRAYS, tuple(name for name in METHODS if name not in NEED_ALL_SENSORS)),
    "init=": Use(_ARRAYS, (*_OURS, "paper")),
    "differentiable=True": Use(_ARRAYS, (*_OURS, "paper", "nomp", "sbl")),
    "num_snapshots=": Use(("covariances", "recorded covariance")),
    "frequency=": Use(("recorded snapshots", "recorded covariance")),
    "directivity=": Use(("recorded snapshots", "recorded covariance")),
    "window=": Use(("recorded snapshots", "recorded sound")),
    "band=": Use(("recorded snapshots", "recorded sound")),
    "remove_dc=": Use(("recorded snapshots", "recorded sound")),
    "signals=": Use(("recorded snapshots", "recorded sound")),
}


def check_method_takes(method: str, given: Mapping[str, object]) -> None:
    """Refuse each option whose value in `given` is true, if this method has no use for it."""
    for option in filter(given.get, given):
        if method not in (takers := USES[option].methods):
            cure = ", ".join(repr(name) for name in takers if name in _OURS)
            raise ValueError(
                f"the method {method!r} does not take `{option}`: drop it, or use {cure}"
            )


def check_recording_takes(kind: str, name: str, given: Mapping[str, object]) -> None:
    """Refuse each option whose value in `given` is true, if a recording has no use for it."""
    for option in filter(given.get, given):
        if f"recorded {kind}" not in USES[option].data:
            raise ValueError(f"`{option}` does not apply to the {kind} in {name}: drop it")
