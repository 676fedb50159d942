"""How an estimate ended."""

from enum import IntEnum


class Status(IntEnum):
    """How the estimate of one snapshot ended."""

    OK = 0
    ITERATION_LIMIT = 1  # usable, but the last stage stopped short of its tolerance
    NOT_FINITE = 2  # the snapshot holds NaN or infinity
    ALL_ZERO = 3
    NUMERICAL_FAILURE = 4
    NO_SOURCE = 5  # nothing was counted: noise, more sources than can be, or a wrong geometry
    TOO_FEW_SENSORS = 6  # the mask leaves too few for the sources that were asked for
