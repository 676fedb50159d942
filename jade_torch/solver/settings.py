"""The solver's settings."""

import math
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from typing import Any

from jade_torch.model.array import Array
from jade_torch.names import TRAINING_DEFAULTS
from jade_torch.solver.focus.clusters import is_roomy
from jade_torch.solver.focus.focus import EXPONENT, NOISE_LEVEL, STEPS


class IdleSettingWarning(UserWarning):
    """A setting was changed, but the other settings leave nothing that reads it."""


def settings_trusted() -> AbstractContextManager:
    """Silence the warnings of settings that come from a file or the package, not the caller."""
    return warnings.catch_warnings(action="ignore", category=IdleSettingWarning)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Constants of the solver. The defaults need no tuning, since snapshots are normalised.

    A `Solver` warns of any that is changed to no effect.

    Attributes:
        focus_steps: steps of Focus. None skips it, and weighs the whole sky evenly.
        focus_passes: how often Focus runs. Each later pass takes σ from what the best one leaves.
            None runs starts in their place: as many as K needs, at the noise that the first one
            leaves. An easy scene runs only that one, if its noise is as `noise_level` assumes.
        focus_exponent: the power to which a step of Focus raises its ratio.
        noise_level: σ in Focus's first pass or start, as a share of the power per sensor.
        directions: how many of its heaviest directions Focus clusters; without Focus, how many
            constrain T. None follows the aperture.
        virtual_side: the virtual array has this many sensors a side. None follows the aperture.
        transform_weight: λ_T, on ‖T‖².
        sparsity_weight: λ_X, on the atomic norm.
        slack: ε, the mismatch allowed in the heaviest direction.
        penalty: the first β, on TA − B = E.
        factor_penalty: the first β_Z, on Z = WWᴴ.
        dual_step: the length of the dual ascent. 0 leaves a pure penalty method.
        growth: the factor by which the penalties rise.
        adaptive: raise a penalty only when its gap fails to fall, not at every iteration.
        sweeps: passes over T, W and E for each dual step.
        iterations: the most dual steps, those of the rounds included.
        tolerance: stop a snapshot once further rounds would change its fitted signal by under this
            share of the noise power; without rounds, once both gaps are under it. None never stops
            early.
        whitening: δ, in the data term's weight (TTᴴ + δI)⁻¹. None leaves the noise coloured.
        first_stage: how many of the iterations hold T to Focus's directions. The others go in
            rounds, whose constraint follows the estimate. None runs no rounds. Only these
            iterations use `sparsity_weight`, `slack`, `factor_penalty`, `growth` and `adaptive`.
        round_length: iterations in a round.
        round_per_source: run only as many rounds as K needs on this array. Few sources need few.
        round_penalty: β_Z in the rounds.
        relaxation: α, the over-relaxation of Z, from 1 to under 2.
        shortlisted: with 48 sensors or more and few sources, Focus weighs only the directions
            about the strongest peaks, and M does not grow with the array. None lets it grow,
            and shortlists only a first start, where `focus_passes` is None.
        focus_starts: Focus runs starts that never depend on the data, and have so many sets of
            constants among them. How many run follows K and the array, and its learned
            constants take the array as a feature.
        prior: in the rounds, ε and λ_X follow the noise; and a `Correction` follows the head.
            Trained, these learn what scenes are like, and have the last word after the search.
    """

    focus_steps: int | None = STEPS
    noise_level: float = NOISE_LEVEL
    directions: int | None = None
    virtual_side: int | None = None
    transform_weight: float = 0.04
    sparsity_weight: float = 0.005
    slack: float = 0.016
    penalty: float = 8.0
    factor_penalty: float = 0.06
    dual_step: float = 1.0
    growth: float = 1.15
    adaptive: bool = False
    sweeps: int = 1
    iterations: int = 120
    tolerance: float | None = 3e-3
    focus_passes: int | None = None
    focus_exponent: float = EXPONENT
    whitening: float | None = 1e-3
    first_stage: int | None = 2
    round_length: int = 4
    round_per_source: bool = False
    round_penalty: float = 0.3
    relaxation: float = 1.5
    shortlisted: bool | None = None
    focus_starts: int | None = None
    prior: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None or field.type in (bool, bool | None):
                continue
            if field.name in _WHOLE:
                lowest, highest = _WHOLE[field.name]
                if not (isinstance(value, int) and lowest <= value <= highest):
                    raise ValueError(
                        f"{field.name} must be a whole number from {lowest} to {highest}, "
                        f"got {value!r}"
                    )
            elif not (0 < value < math.inf or (value == 0 and field.name == "dual_step")):
                raise ValueError(f"{field.name} must be positive and finite, got {value!r}")
        if self.focus_starts and (self.focus_passes not in (None, 1) or self.focus_steps is None):
            raise ValueError(
                "focus_starts takes the place of Focus's passes: give a number of focus_steps with "
                "it, and focus_passes=1 or none"
            )


_WHOLE = {
    "focus_steps": (0, 1000),
    "directions": (16, 4096),
    "virtual_side": (2, 16),
    "sweeps": (1, 1000),
    "iterations": (0, 10_000),
    "focus_passes": (1, 100),
    "focus_starts": (1, 100),
    "first_stage": (0, 10_000),
    "round_length": (1, 10_000),
}


def passes_of(settings: Settings) -> int | None:
    """The passes of Focus; None if it runs starts at the noise that it measures."""
    return 1 if settings.focus_starts else settings.focus_passes


def first_stage_of(settings: Settings) -> int:
    """How many of the iterations are the first stage's."""
    first, most = settings.first_stage, settings.iterations
    return most if first is None else min(first, most)


def without_effect(settings: Settings, array: Array) -> list[str]:
    """A sentence for each group of settings that were changed, and that nothing will read."""
    s, first = settings, first_stage_of(settings)
    groups = [
        (
            not first,
            "sparsity_weight slack growth adaptive factor_penalty",
            "without a first stage: give first_stage some of the iterations",
        ),
        (
            first == s.iterations,
            "round_length round_per_source round_penalty",
            "without rounds: make first_stage a number under iterations",
        ),
        (not s.iterations, "dual_step sweeps whitening tolerance relaxation", "with iterations=0"),
        (s.focus_steps is None, "focus_passes noise_level", "without Focus"),
        (not s.focus_steps, "focus_exponent", "without steps of Focus"),
        (first and s.growth == 1, "adaptive", "with growth=1"),
        (s.shortlisted and not is_roomy(array, 1), "shortlisted", "on so few sensors"),
    ]
    sentences = []
    for is_idle, names, cause in groups:
        # None turns a part off, which is no mistake where it is off already.
        changed = [n for n in names.split() if getattr(s, n) not in (None, getattr(Settings, n))]
        if is_idle and changed:
            listed = ", ".join(changed)
            sentences.append(f"{listed} {'have' if changed[1:] else 'has'} no effect {cause}")
    return sentences


# One pass of Focus and one unwhitened stage: the paper's form.
SINGLE_STAGE: dict[str, Any] = {
    "focus_passes": 1,
    "focus_exponent": 1.0,
    "whitening": None,
    "first_stage": None,
    "focus_starts": None,
}

# Where training starts. With few layers, and noise down to 0 dB, steps are bolder.
UNTRAINED = Settings(
    focus_steps=TRAINING_DEFAULTS.focus_steps,
    focus_starts=4,
    focus_passes=1,
    noise_level=0.01,
    shortlisted=False,
    iterations=TRAINING_DEFAULTS.layers,
    tolerance=None,
    first_stage=1,
    transform_weight=0.01,
    sparsity_weight=0.02,
    penalty=3.0,
    factor_penalty=0.01,
    growth=1.0,
    whitening=0.03,
    round_length=2,
    round_per_source=True,
    round_penalty=0.15,
    prior=True,
)

# The method as its paper prints it. The paper gives no ε, β or counts, so those are ours,
# chosen to work best on a sector narrow enough for its constraint to hold.
PAPER = Settings(
    focus_steps=None,
    directions=256,
    virtual_side=3,
    transform_weight=0.1,
    sparsity_weight=0.5,
    slack=0.01,
    penalty=100.0,
    factor_penalty=0.1,
    growth=1.5,
    adaptive=True,
    sweeps=2,
    iterations=40,
    whitening=None,
    first_stage=None,
    relaxation=1.0,
)
