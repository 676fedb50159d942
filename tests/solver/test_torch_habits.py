"""What PyTorch users do every day must work, and never change an answer silently."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_map, tree_map_only

import jade_torch as jt
from jade_torch.estimation.result import working_device


@pytest.fixture
def y(ring):
    return torch.from_numpy(jt.simulate(ring, 2, 4, min_elevation=20, seed=1).snapshots)


@pytest.fixture
def solver(ring):
    return jt.load_weights(array=ring)


def test_compiling_a_network_leaves_the_solver_eager(solver, y):
    graphs = []

    def backend(graph, _):
        graphs.append(graph.code)
        return graph

    compiled = torch.compile(lambda z: solver(z * 2, 2).uv * 3, backend=backend)
    torch.testing.assert_close(compiled(y), 3 * solver(y, 2).uv)
    assert len(graphs) == 2
    assert not any("linalg" in code for code in graphs)


EXPORT = """
import torch, jade_torch as jt
array = jt.Array.uca(8, 0.5, azimuth_range=(0, 90))
settings = jt.Settings(focus_steps=1, focus_passes=1, iterations=2, first_stage=1, tolerance=None)
solver, y = jt.Solver(array, settings), torch.tensor(array.steering([20, 50], 30))
exported = torch.export.export(solver, (y, 1)).module()
assert type(solver(y, 1).uv) is torch.Tensor
torch.testing.assert_close(exported(y, 1).uv, solver(y, 1).uv)
print(jt.estimate(y.numpy(), array, 1).azimuth.round().tolist())
"""


def test_export_leaves_no_fake_tensor_behind():
    assert (
        subprocess.check_output([sys.executable, "-c", EXPORT], text=True) == "[[20.0], [50.0]]\n"
    )


def test_an_exported_solver_takes_any_batch():
    array, K = jt.Array.uca(48, 3.0), 3  # these reach the shortlist, and starts that compete
    solver = jt.Solver(array, jt.Settings(focus_steps=1, iterations=1, tolerance=None))
    y = torch.from_numpy(jt.simulate(array, K, 7, snr_db=(0, 40)).snapshots)
    shapes = {0: torch.export.Dim("batch", max=4096)}, None
    exported = torch.export.export(solver, (y[:4].clone(), K), dynamic_shapes=shapes).module()
    torch.testing.assert_close(exported(y, K).direction, solver(y, K).direction)


COPIES = {
    "pickle": lambda tree: pickle.loads(pickle.dumps(tree)),
    "deepcopy": copy.deepcopy,
    "tree_map": lambda tree: tree_map(lambda leaf: leaf, tree),
}


@pytest.mark.parametrize("how", COPIES)
def test_copies_keep_what_is_known_only_by_name(ring, y, how):
    solution = jt.Solver(ring)(y, 2)
    constants = jt.Constants(1, 2, 3, 4, 5, 6, delta=0.5, relaxation=1.5, sides=(3, 4))
    found, same = COPIES[how]((solution, constants))
    uv, _, _, _, _ = found
    assert uv.equal(solution.uv)
    assert found.direction.equal(solution.direction)
    assert (*same, same.delta, same.relaxation, same.sides) == (*constants, 0.5, 1.5, (3, 4))


def test_tree_map_reaches_what_is_known_only_by_name(ring, y):
    solution = jt.Solver(ring)(y, 2)
    first = tree_map_only(torch.Tensor, lambda rows: rows[0], solution)
    assert first.direction.equal(solution.direction[0])
    constants = jt.Constants(1, 2, 3, 4, 5, 6, delta=0.5, relaxation=1.5, sides=(3, 4))
    doubled = tree_map(lambda leaf: 2 * leaf, constants)
    assert (doubled.delta, doubled.relaxation, doubled.sides) == (1, 3, (3, 4))


@pytest.mark.parametrize("how", ["pickle", "deepcopy"])
def test_a_copy_of_an_array_is_read_only_too(ring, how):
    array = jt.Array(ring.positions, coupling=np.arange(1, 17))
    same = COPIES[how](array)
    assert same == array
    assert not same.positions.flags.writeable
    assert not same.coupling.flags.writeable


def test_autocast_changes_nothing(solver, y):
    array, y = jt.Array.uca(16, 1.003), y.cfloat()  # its tables are built under autocast

    def answers():
        start = solver(y, 2).uv
        refined = jt.Refine(array)(y[..., None], start)[0]
        combined = jt.estimate(y, array, 2, combine=True).uv
        return start, refined, combined, jt.Focus(array)(y).log_gamma, jt.estimate(y, array).uv

    with torch.autocast("cpu"):
        mixed = answers()
        assert torch.is_autocast_enabled("cpu")
    torch.testing.assert_close(mixed, answers(), atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("by_backend", [False, True])
def test_tf32_is_off_inside_our_calls_and_back_afterwards(ring, solver, y, by_backend):
    matmul, inside = torch.backends.cuda.matmul, []
    solver.t_update.register_forward_hook(lambda *_: inside.append(matmul.fp32_precision))
    try:
        if by_backend:
            matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("high")
        solver(y, 2)
        jt.estimate(y, ring, 2, method=solver)
        with pytest.raises(ValueError, match="at most 7"):
            solver(y, 9)
        assert (set(inside), matmul.fp32_precision) == ({"ieee"}, "tf32")
        assert by_backend or torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("options", "ranges"),
    [
        ({"num_sources": 2}, {}),
        ({}, {}),
        ({"num_sources": 2, "method": "nomp"}, {}),
        ({"num_sources": 2, "wavelength": torch.tensor([1.0, 1.01, 0.99, 1.02])}, {}),
        ({"num_sources": 2}, {"elevation_range": (31, 90)}),  # one source rests on the edge
    ],
)
def test_refined_angles_have_the_gradient_of_the_optimum(options, ranges, rng, gaussian):
    array = jt.Array.uca(16, 1.0, **ranges)
    y = torch.tensor([1, 0.7j] @ array.steering([40, 200], [30, 60]) + 0.05 * gaussian(rng, 4, 16))
    step = 1e-3 * torch.from_numpy(gaussian(rng, 4, 16))

    def total(z, **how):
        result = jt.estimate(z, array, **options, **how)
        return (result.azimuth + 2 * result.elevation)[:, :2].sum(-1)

    value = total(y.requires_grad_(), differentiable=True)
    (gradient,) = torch.autograd.grad(value.sum(), y)
    plain, measured = total(y), (total(y + step) - total(y - step)) / 2
    torch.testing.assert_close(value, plain, atol=1e-2 if "wavelength" in options else 1e-7, rtol=0)
    assert not plain.requires_grad
    torch.testing.assert_close(
        (gradient.conj() * step).real.sum(-1), measured, atol=1e-4, rtol=0.01
    )


def test_a_bad_snapshot_leaves_the_others_their_gradient(ring, y):
    y[1] = torch.nan
    result = jt.estimate(y.requires_grad_(), ring, 2, differentiable=True)
    result.azimuth.nansum().backward()
    assert y.grad.isfinite().all()
    assert y.grad.any(-1).tolist() == [True, False, True, True]


@pytest.mark.parametrize("options", [{"combine": True, "refine": False}, {"method": "music"}])
def test_a_gradient_that_cannot_be_given_is_refused(ring, y, options):
    with pytest.raises(ValueError, match=r"gradient|differentiable"):
        jt.estimate(y, ring, 2, differentiable=True, **options)


def test_weights_of_changed_modules_load_only_into_their_own_solver(ring, tmp_path):
    class Mine(jt.WUpdate):
        pass

    for name, module in {
        "w_update": Mine(),
        "head": torch.nn.Identity(),
        "focus": jt.Focus(ring),
    }.items():
        solver = jt.load_weights(array=ring)
        setattr(solver, name, module)
        jt.save_weights(solver, tmp_path / "weights.pt")
        assert jt.load_weights(tmp_path / "weights.pt", solver=solver) is solver
        with pytest.raises(ValueError, match=rf"\({type(module).__name__}\).*solver=mine"):
            jt.load_weights(tmp_path / "weights.pt")


def test_a_solver_says_what_to_do_with_a_numpy_array(solver, y):
    with pytest.raises(ValueError, match=r"torch\.from_numpy"):
        solver(y.numpy(), 2)


def test_geometry_and_angles_may_be_tensors_that_numpy_cannot_read(ring):
    def attached(values):  # as on a GPU, `numpy.asarray` raises for these
        return torch.tensor(np.array(values), dtype=torch.float64, requires_grad=True)

    array = jt.Array(attached(ring.positions), attached(1), azimuth_range=attached([0, 90]))
    assert array == jt.Array.uca(16, attached(1), azimuth_range=(0, 90))
    azimuth, elevation = attached([30, 60]), attached([40, 50])
    y = array.steering(azimuth, elevation)
    result = jt.estimate(y, array, 1, wavelength=attached([1, 1]))
    np.testing.assert_allclose(result.azimuth, [[30], [60]])
    assert jt.cramer_rao_bound(array, azimuth, elevation, attached(1), attached(0.1)).shape == (
        2,
        2,
        2,
    )
    np.testing.assert_allclose(
        jt.calibrate(y, array, azimuth, elevation).coupling, np.eye(16), atol=1e-9
    )
    assert jt.plot_sky(result, truth=(azimuth, elevation)).axes


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setenv("LOCAL_RANK", "3")
    assert [working_device(None, name).index for name in ("cuda", "cuda:1")] == [3, 1]


@pytest.mark.parametrize("refine", [True, False])
def test_no_batched_qr_is_called(ring, y, refine):
    with torch.profiler.profile() as profile:
        jt.estimate(y[:1], ring, 2, method="unrolled", refine=refine)
    names = {event.key for event in profile.key_averages()}
    assert "aten::linalg_cholesky_ex" in names
    assert not any("_qr" in name or "geqrf" in name for name in names)
