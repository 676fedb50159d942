import numpy as np
import pytest
import torch
from torch.func import functional_call

import jade_torch as jt
from jade_torch.model.manifold import manifold_of

CPU = torch.device("cpu")
BRIEF = jt.Settings(iterations=3, first_stage=1, focus_steps=2)


def disturbed(array, size=0.1):
    solver = jt.Solver(array, BRIEF, learn_array=True).double()
    generator = torch.Generator().manual_seed(0)
    for parameter in solver.sensors.parameters():
        parameter.data.normal_(0, size, generator=generator)
    return solver


def test_it_starts_as_the_array_that_it_is_given(layout):
    array = jt.Array(layout, coupling=np.exp(0.3j * np.arange(len(layout))), directivity=0.2)
    learned = jt.Solver(array, learn_array=True).learned_array
    assert np.allclose(learned.steering(30, 40), array.steering(30, 40))


def test_the_learned_array_is_the_one_that_is_solved_with(layout):
    solver = disturbed(disturbed(jt.Array(layout, distance=8)).learned_array)
    points = solver.array.sky.grid(7, CPU)
    live = solver.manifold(torch.complex128, CPU)
    fixed = manifold_of(solver.learned_array, torch.complex128, CPU)
    found, expected = (m.response_and_slopes(points) for m in (live, fixed))
    assert torch.allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("name", ["gains", "leaks", "patterns", "offsets"])
def test_gradients_reach_it_through_the_updates_and_the_head(name):
    solver = disturbed(jt.Array.uca(6, 0.4), 0.02)
    y = torch.from_numpy(jt.simulate(solver.array, 1, 2, min_elevation=20).snapshots).cdouble()
    start = getattr(solver.sensors, name).detach()

    def uv(values):
        return functional_call(solver, {f"sensors.{name}": values}, (y, 1)).uv

    assert torch.autograd.gradcheck(uv, start.requires_grad_(), fast_mode=True)
    assert torch.autograd.grad(uv(start).sum(), start)[0].abs().max() > 1e-4


def test_the_count_and_refine_use_it():
    solver = disturbed(jt.Array.uca(8, 0.5), 0.2)
    y = solver.learned_array.steering([50, 200], [30, 60]).sum(0)
    result = jt.estimate(y, solver.array, method=solver)
    assert result.count == 2
    assert np.sort(result.azimuth[:2]) == pytest.approx([50, 200], abs=0.01)


def test_weights_keep_it(tmp_path):
    solver = jt.Solver(jt.Array.uca(6, 0.4), BRIEF, learnable=True, learn_array=True)
    solver.sensors.load_state_dict(disturbed(solver.array).sensors.state_dict())
    jt.save_weights(solver, tmp_path / "w.pt")
    for learn_array in (False, True):
        loaded = jt.load_weights(tmp_path / "w.pt", solver.array, learn_array=learn_array)
        assert np.allclose(loaded.array.steering(30, 40), solver.learned_array.steering(30, 40))
        assert (loaded.sensors is not None) == learn_array
