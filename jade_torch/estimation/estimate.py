"""`estimate` and `estimate_covariance`: check a call, make its rows, and report what they hold."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import doubts
from jade_torch.estimation.driver import solve
from jade_torch.estimation.methods import chosen
from jade_torch.estimation.options import check_method_takes
from jade_torch.estimation.request import Options
from jade_torch.estimation.result import Device, Result, as_numbers, working_device
from jade_torch.estimation.rows import (
    Rows,
    sensors_present,
    starting_directions,
    stated_noise,
    wavelengths,
)
from jade_torch.estimation.scenes import solve_matrices, solve_scenes
from jade_torch.model.array import Array, check_array
from jade_torch.model.counting import FALSE_ALARM, Rule
from jade_torch.model.geometry import whole_number
from jade_torch.model.normalise import check_snapshots
from jade_torch.solver.ialm import Solver
from jade_torch.storage import PathLike
from jade_torch.tensors import on_host


def estimate(
    y: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    method: str | Solver | None = None,
    refine: bool = True,
    weights: PathLike | None = None,
    combine: bool | Literal["each"] = False,
    wavelength: ArrayLike | None = None,
    device: Device | None = None,
    differentiable: bool = False,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    init: Result | ArrayLike | None = None,
) -> Result:
    """Find the azimuth and elevation of the sources in each snapshot.

    Args:
        y: (..., N) complex snapshots at any scale, as NumPy or torch.
        array: the sensors.
        num_sources: K, or None to count them.
        method: "ml", the compiled maximum-likelihood search; "jade", the paper's solver;
            "unrolled", that solver with trained constants; a `Solver`; or a baseline: "paper",
            "beamformer", "mvdr", "music", "rb-music", "esprit", "iaa", "lasso", "anm", "nomp" or
            "sbl". By default it is "ml", but "jade" with `refine=False` or a GPU as `device`.
        refine: run the search after a solver. Without it, the angles of a tensor are
            differentiable, and "ml" descends from its first start alone. A baseline never has it.
        weights: a weights file for "unrolled", in place of the shipped ones.
        combine: take all of `y` as snapshots of one scene, and return one estimate. With "each",
            `y` is (..., L, N), and the L snapshots of each scene are combined.
        wavelength: (...) one per snapshot, in place of the array's own. Those that are combined
            must lie within 5%, and their mean is taken.
        device: where to compute; by default, where `y` is. The search always runs on the CPU.
        differentiable: give the refined angles of a tensor a gradient in `y`, by implicit
            differentiation at the optimum.
        max_sources: the slots of a count: 8 by default and at most 32, or as many as the array
            identifies.
        dynamic_range: how many dB under the strongest source another may be counted, at any
            distance from it. By default that is 24 dB beside it, and 35 dB from 4 beamwidths on.
        false_alarm: the chance that noise adds a source to the count.
        noise: its power at each sensor, as one number or (N,), or its covariance (N, N); or each
            estimate's own, (..., 1) or (..., N). By default it is white, and measured from the
            residual.
        mask: (..., N) booleans, True for the sensors that are present. The other values are
            ignored. A NumPy masked array brings its own.
        init: the last frame's `Result`, or unit vectors (..., K, 3), as one more start. With
            `refine=False` it is the only one.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = array.steering(40, 30) + 0.5j * array.steering(200, 60)
    >>> estimate(y, array).azimuth[:2].round(3)
    array([ 40., 200.])
    """
    values, N = as_numbers(y, "the snapshots"), check_array(array).num_sensors
    check_snapshots(shape := tuple(values.shape), N)
    rule = Rule.of(num_sources, max_sources, dynamic_range, false_alarm)
    method, where = chosen(method, refine, device), working_device(values, device)
    options = Options(num_sources, method, refine, weights, rule, where, differentiable)
    present = sensors_present(y, mask, shape)
    if weights or differentiable or combine or present is not None or init is not None:
        _check(options, array, values, combine, present, init)

    leading, looks = shape[:-1], None
    if combine:
        leading, looks = (shape[:-2], shape[-2]) if combine == "each" else ((), math.prod(leading))
        if not leading and np.shape(on_host(wavelength)) == shape[:-1] != ():
            wavelength = np.reshape(on_host(wavelength), looks)
    size = (math.prod(leading), N) if looks is None else (math.prod(leading), looks, N)
    rows = Rows(
        values.reshape(size),
        wavelengths(wavelength, leading, looks),
        None if present is None else _of_each_row(present.reshape(size)),
        starts=starting_directions(init, leading, array.sky),
        noise=stated_noise(noise, leading, N),
    )
    batch = (solve_scenes if combine else solve)(options, array, rows)
    result = batch.result(array.sky, values, leading, options.name, rows.mask)
    diagnose = partial(doubts.of_snapshots, array, rows, batch, num_sources is None)
    return doubts.warn(result, batch, array, diagnose=diagnose)


def estimate_covariance(
    covariance: ArrayLike | Tensor,
    array: Array,
    num_sources: int | None = None,
    *,
    num_snapshots: int | None = None,
    method: str | Solver | None = None,
    refine: bool = True,
    weights: PathLike | None = None,
    device: Device | None = None,
    max_sources: int | None = None,
    dynamic_range: float | None = None,
    false_alarm: float = FALSE_ALARM,
    noise: ArrayLike | None = None,
) -> Result:
    """Find the sources, coherent or not, of each covariance matrix. Dead channels are left out.

    Args:
        covariance: (..., N, N) Hermitian, E[y·yᴴ].
        array: the sensors.
        num_sources: K, or None to count them. Sources that are not coherent may number N − 2.
        num_snapshots: how many were averaged, which sets how weak a source can be counted.
            By default 4N, or the matrix's rank if that is deficient.
        method, refine, weights, device, max_sources, dynamic_range, false_alarm, noise: as in
            `estimate`.

    Returns:
        Estimates of leading shape (...). Their amplitudes are rms values, without a phase.
    """
    values, N = as_numbers(covariance, "the covariance"), check_array(array).num_sensors
    if tuple(values.shape[-2:]) != (N, N) or 0 in values.shape:
        raise ValueError(
            f"expected one or more covariances of shape ({N}, {N}), got {tuple(values.shape)}"
        )
    if num_snapshots is not None and whole_number(num_snapshots, "num_snapshots") < 1:
        raise ValueError(f"num_snapshots must be at least 1, got {num_snapshots}")
    rule = Rule.of(num_sources, max_sources, dynamic_range, false_alarm)
    method, where = chosen(method, refine, device), working_device(values, device)
    options, leading = Options(num_sources, method, refine, weights, rule, where), values.shape[:-2]
    check_method_takes(options.name, {"weights=": weights})
    rows = Rows(values.reshape(-1, N, N), noise=stated_noise(noise, tuple(leading), N))
    batch = solve_matrices(options, array, rows, num_snapshots)
    result = batch.result(array.sky, values, tuple(leading), options.name)
    return doubts.warn(result, batch, array)


def _check(
    options: Options, array: Array, values: Any, combine: object, present: Any, init: object
) -> None:
    """Refuse arguments that do not go together."""
    if isinstance(combine, str) and (combine != "each" or values.ndim < 2):
        raise ValueError(
            f"combine is True, False, or 'each' for the shape (..., L, N); got {combine!r} "
            f"for the shape {tuple(values.shape)}"
        )
    given = {"weights=": options.weights, "differentiable=True": options.differentiable}
    given |= {"mask=": present is not None and not present.all(), "init=": init is not None}
    check_method_takes(options.name, given)
    if options.differentiable and not isinstance(values, Tensor):
        raise ValueError("a gradient needs a tensor: pass one, or drop differentiable=True")
    if options.differentiable and combine and not options.resolve(array).method.ends_at_optimum:
        raise ValueError(
            f"{options.name!r} does not end at an optimum here, and so has no gradient: use 'ml'"
        )


def _of_each_row(present: np.ndarray) -> np.ndarray:
    """Return the mask (B, N) of snapshots (B, N), or of scenes (B, L, N)."""
    if present.ndim == 2:
        return present
    if (present.any(1) != present.all(1)).any():
        raise ValueError(
            "the mask must leave out the same sensors in all the snapshots of a scene: mask those "
            "throughout, or drop the snapshots that lack them"
        )
    return present[:, 0]
