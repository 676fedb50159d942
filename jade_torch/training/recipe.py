"""What a training run is made of, and the solver and the scenes that follow from it."""

import dataclasses
import math
from typing import Any

import torch

from jade_torch.model.array import Array
from jade_torch.names import TRAINING_DEFAULTS as DEFAULTS
from jade_torch.solver.ialm import Solver
from jade_torch.solver.settings import ONE_START, SINGLE_STAGE, UNTRAINED, settings_trusted
from jade_torch.solver.weights import load_weights, shipped_for_any
from jade_torch.training.data import SceneRanges

Recipe = dict[str, Any]  # the arguments of `train` that shape a run, as plain values
SHIPPED = "shipped"
# A run of an earlier version that took these, the defaults of its day, resumes under today's.
_EARLIER_DEFAULTS: dict[int, Recipe] = {
    1: {"layers": 2, "focus_steps": 7, "steps": 2200, "snr_db": (0.0, 30.0)},
    2: {"layers": 21, "focus_steps": 7},
}


def learning_rate_of(given: float | None, is_near: bool) -> float:
    """Trained weights are near an optimum, which bold steps would leave."""
    if given is None:
        return DEFAULTS.later_learning_rate if is_near else DEFAULTS.learning_rate
    if not 0 < given < math.inf:
        raise ValueError(f"`learning_rate=` must be positive, got {given}")
    return given


def as_resumed(wanted: Recipe, stored: Recipe, version: int) -> Recipe:
    """`wanted`, with the defaults that a `stored` run of this `version` took in today's place."""
    today = vars(DEFAULTS) | dataclasses.asdict(SceneRanges())
    return wanted | {
        name: value
        for name, value in _EARLIER_DEFAULTS.get(version, {}).items()
        if wanted[name] == today[name] and stored.get(name) == value
    }


def ranges_of(recipe: Recipe) -> SceneRanges:
    """The scenes that the run draws."""
    return SceneRanges(**{f.name: recipe[f.name] for f in dataclasses.fields(SceneRanges)})


def first_solver(array: Array | None, recipe: Recipe, version: int) -> Solver:
    """The solver before the first step. For any array, its own is the paper's ring."""
    start = recipe["start"]
    if array is None and start == SHIPPED:  # that ring has weights of its own
        start = shipped_for_any()
    array = array or Array.uca(16, radius=1.0)
    learn_array = bool(recipe.get("learn_array"))
    if start is not None:
        solver = load_weights(None if start == SHIPPED else start, array, learn_array=learn_array)
        depth = {"layers": solver.settings.iterations, "focus_steps": solver.settings.focus_steps}
        for name, value in depth.items():
            if recipe[name] not in (value, getattr(DEFAULTS, name)):
                raise ValueError(f"the weights of `start=` have `{name}={value}`: leave it out")
        if solver.focus is None:
            raise ValueError("the weights of `start=` have no Focus to train: choose others")
        return solver
    settings = dataclasses.replace(
        UNTRAINED if version > 2 else ONE_START,
        iterations=recipe["layers"],
        focus_steps=recipe["focus_steps"],
    )
    if version == 1 or recipe["layers"] == 1:
        settings = dataclasses.replace(settings, **SINGLE_STAGE)
    with torch.random.fork_rng(devices=[]), settings_trusted():
        torch.manual_seed(recipe["seed"])
        return Solver(array, settings, learnable=True, learn_array=learn_array)
