"""The solver's settings."""

import math
from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Constants of the solver. The defaults need no tuning, since snapshots are normalised.

    Attributes:
        focus_steps: steps of Focus. None skips it, and weighs the whole sky evenly.
        noise_level: σ in Focus, as a share of the power per sensor.
        directions: J, how many directions constrain T. None follows the aperture.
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
        iterations: the most dual steps.
        tolerance: stop a snapshot once both gaps are below this. None runs every iteration.
    """

    focus_steps: int | None = 12
    noise_level: float = 0.018
    directions: int | None = None
    virtual_side: int | None = None
    transform_weight: float = 0.04
    sparsity_weight: float = 0.005
    slack: float = 0.002
    penalty: float = 8.0
    factor_penalty: float = 0.005
    dual_step: float = 1.0
    growth: float = 1.15
    adaptive: bool = False
    sweeps: int = 1
    iterations: int = 40
    tolerance: float | None = 3e-3

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None or field.name == "adaptive":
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


_WHOLE = {
    "focus_steps": (0, 1000),
    "directions": (16, 4096),
    "virtual_side": (2, 16),
    "sweeps": (1, 1000),
    "iterations": (0, 10_000),
}

# Refine gains nothing from a converged start, so before it the iALM stops early.
BEFORE_REFINE = Settings(iterations=3, tolerance=None)

# Where training starts. With few layers, and noise down to 0 dB, the steps are bolder.
UNTRAINED = Settings(
    noise_level=0.025,
    transform_weight=0.01,
    sparsity_weight=0.02,
    slack=0.001,
    penalty=3.0,
    factor_penalty=0.01,
    growth=1.25,
    tolerance=None,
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
)
