"""What `Solver` does for programs and parameters of earlier releases."""

import dataclasses
from typing import Any

from torch import nn

from jade_torch.solver.focus import Focus
from jade_torch.solver.schedule import Schedule
from jade_torch.solver.settings import SINGLE_STAGE, Settings
from jade_torch.solver.updates import SlackProject, TUpdate, WUpdate

_SWEEP = {"t_update": TUpdate, "w_update": WUpdate, "slack_project": SlackProject}


class Compatible(nn.Module):
    """Lets an update be replaced by name or in `sweep`, and loads single-stage parameters."""

    settings: Settings
    focus: Focus | None
    sweep: nn.ModuleList
    layers: Schedule
    rounds: Schedule | None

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

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        """Parameters from before the rounds existed turn this into the solver that learned them."""
        offsets = state_dict.get(f"{prefix}layers.offset")
        predates = offsets is not None and f"{prefix}rounds.offset" not in state_dict
        if predates and self.rounds is not None and self.rounds.learnable:
            plain = dataclasses.replace(self.settings, iterations=len(offsets), **SINGLE_STAGE)
            self.settings, self.rounds = plain, None
            self.layers.resize(len(offsets))
            if self.focus is not None:
                self.focus.make_plain()
        super()._load_from_state_dict(state_dict, prefix, *others)
