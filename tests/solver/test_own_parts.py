"""A user's subclass, Focus or module runs under every option, or the call is refused."""

import numpy as np
import pytest
import torch

import jade_torch as jt

ARRAY = jt.Array.uca(8, 0.5)
SCENES = jt.simulate(ARRAY, 2, 3, snr_db=30, min_separation=0.6, min_elevation=20)
BRIEF = {"focus_steps": 4, "iterations": 6}
OPTIONS = {
    "none": {},
    "noise": {"noise": np.linspace(0.001, 0.002, 8)},
    "mask": {"mask": np.arange(8) != 3},
    "init": {"init": SCENES.direction},
    "combine": {"combine": True},
    "count": {"num_sources": None, "max_sources": 2},
}


def counted(kind, calls):
    class Mine(kind):
        def forward(self, *arguments, **named):
            calls.add(kind)
            return super().forward(*arguments, **named)

    return Mine


@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("option", OPTIONS)
def test_every_part_runs(option, refine, prior):
    calls = set()
    solver = counted(jt.Solver, calls)(ARRAY, jt.Settings(**BRIEF, prior=prior))
    solver.focus, solver.w_update = counted(jt.Focus, calls)(ARRAY), counted(jt.WUpdate, calls)()
    options = {"num_sources": 2} | OPTIONS[option]
    jt.estimate(SCENES.snapshots, ARRAY, method=solver, refine=refine, **options)
    assert calls == {jt.Solver, jt.Focus, jt.WUpdate}


class PlainFocus(torch.nn.Module):
    def forward(self, y, num_sources):
        return jt.Focus(ARRAY)(y, num_sources)


class PlainSolver(jt.Solver):
    def forward(self, y, num_sources):
        return super().forward(y, num_sources)


@pytest.mark.parametrize(
    ("kind", "option", "cause"),
    [
        (jt.Solver, "noise", "PlainFocus cannot follow"),
        (jt.Solver, "mask", "PlainFocus cannot run with a mask"),
        (PlainSolver, "mask", "PlainSolver cannot run with `mask=`"),
        (PlainSolver, "init", "PlainSolver cannot run with `init=`"),
    ],
)
def test_a_part_that_cannot_take_an_option_is_named(kind, option, cause):
    solver = kind(ARRAY, jt.Settings(**BRIEF))
    solver.focus = PlainFocus()
    jt.estimate(SCENES.snapshots, ARRAY, 2, method=solver, refine=False)
    with pytest.raises(ValueError, match=cause):
        jt.estimate(SCENES.snapshots, ARRAY, 2, method=solver, refine=False, **OPTIONS[option])
