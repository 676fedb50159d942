"""What `Solver` does for programs and parameters of earlier releases."""

import dataclasses
from typing import Any, cast

from torch import nn

from jade_torch.focus.focus import Focus
from jade_torch.focus.restarts import Passes
from jade_torch.focus.schedule import Schedule
from jade_torch.solver.correction import Correction
from jade_torch.solver.settings import ONE_START, SINGLE_STAGE, Settings
from jade_torch.solver.updates import SlackProject, TUpdate, WUpdate

_SWEEP = {"t_update": TUpdate, "w_update": WUpdate, "slack_project": SlackProject}
_ONCE_PASSES = 4  # the default, before starts took their place


class Compatible(nn.Module):
    """Lets an update be replaced by name or in `sweep`, and loads earlier parameters."""

    settings: Settings
    focus: Focus | None
    sweep: nn.ModuleList
    start: Schedule
    layers: Schedule
    rounds: Schedule | None
    sparsity: Schedule | None
    correction: Correction | None

    def __getattr__(self, name: str) -> Any:
        return self.sweep[self._place(name)] if name in _SWEEP else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SWEEP:
            self.sweep[self._place(name)] = value
        else:
            super().__setattr__(name, value)

    def _place(self, name: str) -> int:
        """Where an update stands in `sweep`, which its owner may have rearranged."""
        for index, update in enumerate(self.sweep):
            if isinstance(update, _SWEEP[name]):
                return index
        if len(self.sweep) != len(_SWEEP):
            raise AttributeError(f"this solver's sweep holds no {name}")
        return list(_SWEEP).index(name)

    def _untrained(self, settings: Settings) -> "Compatible":
        raise NotImplementedError

    def _drop_starts(self, settings: Settings) -> None:
        """Become the solver of these `settings`, whose Focus has no starts."""
        self.settings, earlier = settings, self._untrained(settings)
        for name, module in earlier.named_modules():
            if isinstance(module, Schedule):
                cast(Schedule, self.get_submodule(name)).become(module)
        for name in ("steps", "restarts", "starts"):
            setattr(self.focus, name, getattr(earlier.focus, name))

    def _split(self, first_stage: int, in_rounds: int) -> None:
        """Share the iterations out between the first stage and the rounds."""
        self.settings = dataclasses.replace(
            self.settings, first_stage=first_stage, iterations=first_stage + in_rounds
        )
        for schedule, steps in ((self.layers, first_stage), (self.rounds, in_rounds)):
            assert schedule is not None
            schedule.resize(steps)
            schedule.requires_grad_(steps > 0 and self.start.offset.requires_grad)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """Parameters of an earlier release turn this into the solver that learned them."""
        steps, first, later = (
            len(state_dict.get(f"{prefix}{name}.offset", ()))
            for name in ("focus.schedule", "layers", "rounds")
        )
        has_starts, has_prior = (
            any(key.startswith(prefix + name) for key in state_dict)
            for name in ("focus.starts.", "correction.")
        )
        if f"{prefix}start.offset" in state_dict and not has_prior:
            self.settings = dataclasses.replace(self.settings, prior=False)
            self.sparsity = self.correction = None
        if f"{prefix}focus.schedule.offset" in state_dict and not has_starts:
            if self.settings.focus_starts and steps:  # `load_weights` once gave one start
                self._drop_starts(
                    dataclasses.replace(
                        ONE_START, focus_steps=steps, first_stage=first, iterations=first + later
                    )
                )
            elif self.settings.focus_passes is None and self.focus and self.start.learnable:
                self._drop_starts(dataclasses.replace(self.settings, focus_passes=_ONCE_PASSES))
        if f"{prefix}layers.offset" in state_dict and self.rounds and self.rounds.learnable:
            if f"{prefix}rounds.offset" not in state_dict:
                self._split(first, 0)
                self.settings = dataclasses.replace(self.settings, **SINGLE_STAGE)
                self.rounds = None
                if self.focus is not None:
                    sigma, _, *rest = self.focus.schedule.defaults
                    self.focus.schedule.defaults = sigma, 1.0, *rest
                    self.focus.restarts = Passes(self.settings.shortlisted, 1)
            elif first and not self.layers.steps and first + later == self.rounds.steps:
                self._split(first, later)  # the defaults once had a first stage
        super()._load_from_state_dict(state_dict, prefix, *others)
