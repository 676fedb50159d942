"""What a training run is made of, and the solver and the scenes that follow from it."""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from jade_torch.model.array import Array
from jade_torch.names import TRAINING_DEFAULTS as DEFAULTS
from jade_torch.solver import legacy
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import SINGLE_STAGE, UNTRAINED
from jade_torch.solver.weights import (
    load_weights,
    replaced_modules,
    shipped_for_any,
    untrained,
    with_prior,
)
from jade_torch.training.data import SceneRanges

Recipe = dict[str, Any]  # the arguments of `train` that shape a run, as plain values
SHIPPED = "shipped"


def learning_rate_of(given: float | None, is_near: bool) -> float:
    """Trained weights are near an optimum, which bold steps would leave."""
    if given is None:
        return DEFAULTS.later_learning_rate if is_near else DEFAULTS.learning_rate
    if not 0 < given < math.inf:
        raise ValueError(f"`learning_rate=` must be positive, got {given}")
    return given


def ranges_of(recipe: Recipe) -> SceneRanges:
    """The scenes that the run draws."""
    names = [field.name for field in dataclasses.fields(SceneRanges)]
    return SceneRanges(**{name: recipe[name] for name in names if name in recipe})


def outline_of(solver: Solver, array: Array | None, recipe: Recipe) -> Recipe:
    """What tells a user's own solver from another, if the run's other arguments allow one."""
    if not isinstance(solver, Solver):
        raise ValueError(f"`solver=` takes a jade_torch.Solver, got {type(solver).__name__}")
    if not any(parameter.requires_grad for parameter in solver.parameters()):
        raise ValueError("`solver=` has nothing to learn: build it with learnable=True")
    if array not in (None, solver.array):
        raise ValueError(f"`solver=` was built for another array: {solver.array}")
    if bool(recipe["learn_array"]) != (solver.sensors is not None):
        raise ValueError("give learn_array=True both to `solver=` and to the run, or to neither")
    if recipe["start"] is not None:
        raise ValueError("`solver=` is itself the start: load the weights of `start=` into it")
    _check_depth(solver, recipe, "`solver=` has")
    return dataclasses.asdict(solver.settings) | {"replaced": replaced_modules(solver)}


def _check_depth(solver: Solver, recipe: Recipe, subject: str) -> None:
    depth = {"layers": solver.settings.iterations, "focus_steps": solver.settings.focus_steps}
    for name, value in depth.items():
        if recipe[name] not in (value, getattr(DEFAULTS, name)):
            raise ValueError(f"{subject} `{name}={value}`: leave it out")


def first_solver(array: Array | None, recipe: Recipe, version: int) -> Solver:
    """The solver before the first step. For any array, its own is the paper's ring."""
    start = recipe["start"]
    if array is None and start == SHIPPED:  # that ring has weights of its own
        start = shipped_for_any()
    array = array or Array.uca(16, radius=1.0)
    learn_array = bool(recipe.get("learn_array"))
    if start is not None:
        solver = load_weights(None if start == SHIPPED else start, array, learn_array=learn_array)
        _check_depth(legacy.for_run(solver, version), recipe, "the weights of `start=` have")
        if solver.focus is None:
            raise ValueError("the weights of `start=` have no Focus to train: choose others")
        with _seeded(recipe["seed"]):
            return with_prior(solver, version > 3)
    layers, focus_steps = recipe["layers"], recipe["focus_steps"]
    settings = dataclasses.replace(UNTRAINED, iterations=layers, focus_steps=focus_steps)
    if version <= legacy.LAST_VERSION:
        settings = legacy.run_settings(version, layers, focus_steps)
    elif layers == 1:
        settings = dataclasses.replace(settings, **SINGLE_STAGE)
    with _seeded(recipe["seed"]):
        return untrained(array, settings, learn_array, version)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield
