"""`estimate`: check what is asked, and give each snapshot or scene its result."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from jade_torch.estimation import doubts
from jade_torch.estimation.covariances.batches import Task
from jade_torch.estimation.covariances.estimate import reported
from jade_torch.estimation.frames import sensors_present, starting_directions
from jade_torch.estimation.methods import bind, chosen, name_of
from jade_torch.estimation.result import Device, Result, as_numbers, to_result, working_device
from jade_torch.estimation.scenes import solve_scenes, wavelengths_of
from jade_torch.estimation.snapshots import solve_snapshots
from jade_torch.model.array import Array
from jade_torch.model.counting import FALSE_ALARM, Rule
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
        refine: run the search too: after "jade", or before the last rounds of a solver with a
            prior, as "unrolled" is. Without it, the angles of a tensor are differentiable, and
            "ml" descends from its first start alone.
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
        noise: its power at each sensor, as one number or (N,), or its covariance (N, N). By default
            it is white, and measured from the residual.
        mask: (..., N) booleans, True for the sensors that are present. The other values are
            ignored. A NumPy masked array brings its own.
        init: the last frame's `Result`, or unit vectors (..., K, 3), as one more start. With
            `refine=False` it is the only one.

    >>> array = Array.uca(16, radius=1.0)
    >>> y = array.steering(40, 30) + 0.5j * array.steering(200, 60)
    >>> estimate(y, array).azimuth[:2].round(3)
    array([ 40., 200.])
    """
    if not isinstance(array, Array):
        raise ValueError(f"expected a jade_torch.Array, got {type(array).__name__}")
    values = as_numbers(y, "the snapshots")
    check_snapshots(values.shape, array.num_sensors)
    method, device = chosen(method, refine, device), working_device(values, device)
    rule = Rule.of(array.num_sensors, num_sources, max_sources, dynamic_range, false_alarm, noise)
    task, shape = Task(array, num_sources, method, refine, weights, rule), tuple(values.shape)
    present, wavelength = sensors_present(y, mask, shape), on_host(wavelength)
    if differentiable or combine or present is not None or init is not None:
        _check(task, values, combine, differentiable, present is not None, init is not None)

    if combine:
        is_each, N = combine == "each", array.num_sensors
        leading, L = (shape[:-2], shape[-2]) if is_each else ((), math.prod(shape[:-1]))
        if not is_each and np.shape(wavelength) == shape[:-1] != ():
            wavelength = np.ravel(wavelength)
        scenes, starts = (math.prod(leading), L, N), starting_directions(init, leading, array.sky)
        present = None if present is None else present.reshape(scenes)
        given = wavelengths_of(wavelength, (*leading, L)), present, starts
        outcomes = solve_scenes(task, values.reshape(scenes), *given, device, differentiable)
        return reported(outcomes, task, values, leading)

    starts = starting_directions(init, shape[:-1], array.sky)
    sources = solve_snapshots(task, values, wavelength, present, starts, device, differentiable)
    result = to_result(sources, array.sky, values, shape[:-1], name_of(method))
    rows = values.reshape(-1, array.num_sensors)
    why_poor = partial(doubts.of_snapshots, array, rows, wavelength, num_sources is None)
    is_whole = present is None and not isinstance(rule.noise, tuple)
    return doubts.warn(
        result, doubts.causes_for(array), why_poor if is_whole else lambda _: doubts.NOISE
    )


def _check(
    task: Task, values: Any, combine: object, differentiable: bool, has_mask: bool, has_init: bool
) -> None:
    """Refuse arguments that do not go together."""
    if isinstance(combine, str) and (combine != "each" or values.ndim < 2):
        raise ValueError(
            f"combine is True, False, or 'each' for the shape (..., L, N); got {combine!r} "
            f"for the shape {tuple(values.shape)}"
        )
    method = bind(task.method, task.array, task.refine, task.weights)
    if differentiable and not isinstance(values, Tensor):
        raise ValueError("a gradient needs a tensor: pass one, or drop differentiable=True")
    if differentiable and not (method.ends_at_optimum or (method.differentiable and not combine)):
        raise ValueError(
            f"{method.name!r} does not end at an optimum here, and so has no gradient: use 'ml'"
        )
    is_baseline = method.estimator is not None and method.solver is None
    if is_baseline and (has_init or (has_mask and not combine)):
        raise ValueError(
            f"{method.name!r} takes no mask and no init: use 'ml', 'jade' or 'unrolled'"
        )
    is_coloured = isinstance(noise := task.rule.noise, tuple) and np.triu(noise, 1).any()
    if has_mask and is_coloured and not combine:
        raise ValueError(
            "a mask cannot go with `noise=` that is correlated between sensors: give each sensor's "
            "power alone, or estimate with array.subset and that part of the covariance"
        )
