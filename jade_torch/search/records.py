"""What Python and the compiled loops share: records of fixed size, as in C.

N is the number of sensors, K of sources, L of columns in a snapshot, and m of unknowns in a source.
A point of the sky has three cosines here, of which those past its dimensions are 0. A nearness
takes the first of those, or on a sphere adds to the point's length. Complex vectors are two real
rows, which lets the loops vectorise.
"""

from enum import IntEnum
from typing import Any

import numpy as np

Record = Any  # one element of an array of the dtypes below; its fields are attributes
Point = tuple[float, float, float]

LINE, LEVEL, FLAT, THIN, SOLID = range(5)  # the kinds of sky


class Effort(IntEnum):
    """How far the search goes."""

    AS_GIVEN = 0  # it takes the start as it is
    LOCAL = 1  # it descends from each start
    GLOBAL = 2  # it also tries other basins


MOST_SOURCES = 32
SPARE = 2  # sources that a restart takes beyond those that are wanted
TILE = 64  # grid directions that are stored together
MOST_GRID, MOST_ACTIVE, MOST_LOBES, DRAWS = 2**19, 1024, 32, 4096
# A count tries one source more than it may report.
_K, _L, _BUMPS = MOST_SOURCES + 1 + SPARE, 256, 256
# Rows whose length is a power of two would compete for the same lines of the cache.
_N, _J = 256 + 8, MOST_ACTIVE + _L + 16


def _record(**fields: Any) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


def _real(*shape: int) -> tuple:
    return np.float64, shape


def _single(*shape: int) -> tuple:
    return np.float32, shape


def _complex(*shape: int) -> tuple:
    return np.complex128, shape


# An array's `Sky`.
SKY = _record(
    kind=np.int64,
    angles=np.int64,
    unknowns=np.int64,  # m: those, and the nearness if it is searched
    nearness=_real(2),  # its limits; 0 if it is not
    beamwidth=float,
    stretch=float,  # on the second cosine, to make the beam round
    frame=_real(3, 3),
    pole=_real(3),  # about which a sphere's tangents run east and north
    is_whole=bool,
    azimuth=_real(2),  # the middle of the view and half its width, in radians
    elevation=_real(2),
    bounds=_real(2),  # of the view on a line's cosine, or on the length of a level array's two
    is_two_sided=bool,
    cuts=np.int64,  # those of `LineSky`
    cut_bases=_real(6, 3, 3),
    cut_offsets=_real(6),
    cut_slopes=_real(6),
    mirror=_real(3),  # across a solid's thinnest side; 0 for other skies
    arms=np.int64,  # the directions along which most sensors lie from each other
    arm_axes=_real(3, 3),
    arm_duals=_real(3, 3),  # each changes the cosine along its own arm alone
    pairing=float,  # from 0 to 1, how well the arms' cosines can be paired
    lobes=np.int64,
    lobe_offsets=_real(MOST_LOBES, 3),
    lobe_heights=_real(MOST_LOBES),
    other_lobes=float,  # a bound on the height of those that are not listed
)

# An `Array`. Lengths are in wavelengths, along the axes of its sky.
MODEL = _record(
    sky=SKY,
    sensors=np.int64,
    elements=np.int64,  # those, and then any that only couple into them
    positions=_real(3, _N),
    is_facing=bool,  # the next fields are those of `response.Facing`
    omnidirectional=_real(_N),
    faces=_real(3, _N),
    is_near=bool,  # the next fields are those of `response.Near`, or of a `NearSky`
    curvature=float,  # 1/r, at a nearness of 0
    per_nearness=float,
    offsets=_real(3, _N),
    squared=_real(_N),
    bumps=np.int64,  # of `response.Measured`
    bump_axes=_real(3, 3),
    centres=_real(_BUMPS, 3),
    width=float,
    reach=float,
    weights=_complex(_BUMPS + 1, _N),
    has_gains=bool,  # a coupling that is diagonal
    gains=_complex(_N),
    is_coupled=bool,
    coupling=_real(_N, 2, _N),  # by column
    gain=float,  # the rms response, which has been divided out
    bias=float,
    draws=_single(DRAWS),  # log-normal factors, which scatter the restarts
)

# What is asked of every snapshot that misses a given number of sensors.
TASK = _record(
    effort=np.int64,
    sources=np.int64,  # K, or the most that may be counted
    reach=np.int64,  # the most that a count tries, so as to know when there are more
    counts=bool,
    marks_weak=bool,  # whether to find which sources the count would not have kept
    signal_columns=np.int64,
    looks=np.int64,
    near=float,  # the floors
    far=float,
    margin=float,
    penalty=_real(_K + 1),  # for 0, 1, … sources
)

# K directions, and how well they fit.
HYPOTHESIS = _record(
    size=np.int64,
    misfit=float,  # ‖Y − AS‖² + ρ‖S‖²
    points=_real(_K, 3),
    powers=_real(_K),
)

# One thread's memory. Pages that a small problem never touches cost nothing.
WORK = _record(
    # The snapshot
    frequency=float,  # over the array's own
    noise=float,  # over the mean power; 0 if it is not known
    present=_real(_N),  # 1, or 0 for a sensor that is missing
    sensors=np.int64,  # that are present
    unknowns=np.int64,
    columns=np.int64,
    energy=float,
    Y=_real(_L, 2, _N),
    # The latest fit. B = [A, A′] holds the responses and then, source by source, their slopes.
    B=_real(4 * _K, 2, _N),
    gram=_complex(4 * _K, 4 * _K),  # BᴴB with A eliminated, whose first block is a Cholesky factor
    cross=_complex(4 * _K, _L),  # BᴴY, likewise
    amplitude=_complex(_K, _L),
    gradient=_real(3 * _K),  # half the misfit's
    curvature=_real(3 * _K, 3 * _K),  # half its Gauss-Newton Hessian, in the lower triangle
    losses=_real(_K),
    # The hypotheses
    trial=HYPOTHESIS,
    current=HYPOTHESIS,
    others=HYPOTHESIS,
    best=HYPOTHESIS,
    rival=HYPOTHESIS,  # the best of any other basin
    hits=np.int64,  # how many starts have reached `best`
    table=(HYPOTHESIS, (_K + 1,)),  # the best of each size
    floors=_real(_K + 1),  # what the last source of each must explain
    weak=(np.int8, (_K,)),
    # Scratch
    system=_real(3 * _K, 3 * _K),
    step=_real(3 * _K),
    column=_complex(_K),
    vector=_real(2, _N),
    jet=_complex(3, _N),
    probes=_single(_K + _L, 2, _N),
    beam=_single(5, TILE),
    peaks=_real(8, 3),
    score=_single(MOST_GRID),
    spanned=_single(MOST_GRID),  # the share of each direction that the sources span
    index=(np.int64, (_J,)),
    gamma=_single(3, _J),
    atoms=_single(_N, 2, _J),
    whitened=_single(_N, 2, _J),
    factor=_complex(_N, _N),
)

# The answer: one for each slot, strongest first, and one for each snapshot.
SOURCE = _record(
    point=_real(3),
    direction=_real(3),
    covariance=_real(3, 3),
    amplitude=complex,
    weak=bool,
    nearness_variance=float,
)
VERDICT = _record(
    count=np.int64,
    status=np.int64,
    residual=float,
    signal_residual=float,
    ambiguous=bool,
    truncated=bool,
)
