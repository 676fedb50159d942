from dataclasses import replace
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import jade_torch as jt
from jade_torch.model import pairing
from jade_torch.model.manifold import manifold_of
from jade_torch.names import METHODS
from jade_torch.solver import esprit, virtual

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture
def fake_tensors():
    """Meta tensors have no values to wait for, and this mode refuses any mix with the CPU's."""
    yield FakeTensorMode(allow_non_fake_inputs=True)
    manifold_of.cache_clear()
    virtual._tables.cache_clear()


@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("sensors", [16, 96])
@pytest.mark.parametrize("K", [2, 3])
def test_fixed_depth_solve_stays_on_its_device_and_never_waits(fake_tensors, learnable, sensors, K):
    array = jt.Array.uca(sensors, sensors / 16)
    settings = jt.Settings(
        focus_steps=2, iterations=3, first_stage=1, tolerance=None, adaptive=True
    )
    solver = jt.Solver(array, settings, learnable=learnable).to("meta")
    with fake_tensors:
        y = torch.empty(3, sensors, dtype=torch.complex64, device="meta")
        solution = solver(y, K, history=True)
    assert (solution.uv.device.type, solution.uv.shape) == ("meta", (3, K, 2))


@pytest.mark.parametrize("K", [2, 3])
def test_unrefined_estimate_stays_on_its_device(ring, fake_tensors, K):
    solver = jt.load_weights(array=ring).to("meta")
    with fake_tensors:
        y = torch.empty(3, 16, dtype=torch.complex64, device="meta")
        result = jt.estimate(y, ring, K, method=solver, refine=False)
    assert result.azimuth_std.device.type == "meta"


class Traffic(TorchDispatchMode):
    """Counts operators on meta tensors, which stand for a GPU's, and notes each copy to them."""

    def __init__(self):
        super().__init__()
        self.operators, self.copies = 0, []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **kwargs or {})
        tensors = [t for t in tree_leaves((args, kwargs, result)) if isinstance(t, torch.Tensor)]
        self.operators += 1
        if {t.device.type for t in tensors if t.dim()} == {"cpu", "meta"}:
            self.copies.append(operator)
        return result


class Literals(TorchFunctionMode):
    """Notes each tensor that is made on the device from Python's numbers, which is a copy too."""

    def __init__(self, copies):
        super().__init__()
        self.copies = copies

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        makers = torch.tensor, torch.as_tensor, torch.Tensor.new_tensor
        if function in makers and result.is_meta and result is not args[0]:
            self.copies.append(function)
        return result


def traffic_of(job):
    """Of the second run, since the first fills caches. To read a meta tensor would raise."""
    job()
    with Traffic() as traffic, Literals(traffic.copies):
        job()
    return traffic


def on_meta(*shape, dtype=torch.complex64):
    return torch.empty(shape, dtype=dtype, device="meta")


def shallow(array):
    settings = replace(jt.load_weights(array=array).settings, focus_steps=1, iterations=3)
    return jt.Solver(array, settings, learnable=True).to("meta")


def test_an_unrolled_solve_copies_nothing_on_any_shape(layout):
    solver = shallow(jt.Array(layout, elevation_range=(-20, 80)))
    with torch.no_grad():
        assert not traffic_of(lambda: solver(on_meta(2, len(layout)), 2)).copies


def test_a_large_batch_takes_no_more_operators_than_a_small_one(ring):
    solver = shallow(ring)
    with torch.no_grad():
        small, large = (traffic_of(partial(solver, on_meta(B, 16), 4)) for B in (2, 1000))
    assert (small.operators, small.copies) == (large.operators, [])


def test_the_loss_and_its_gradient_copy_nothing(ring):
    module = jt.UnrolledModule(shallow(ring), steps=1)
    batch = on_meta(2, 16), on_meta(2, 3, 3, dtype=torch.float32)
    assert not traffic_of(lambda: module.loss(batch).backward()).copies


@pytest.mark.parametrize("job", [lambda t: t.new_tensor([1.0]), lambda t: torch.ones(2).to(t)])
def test_a_copy_would_be_seen(job):
    assert traffic_of(partial(job, on_meta(2))).copies


@pytest.mark.parametrize("K", [2, 3, 5])
@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_head_and_its_gradient_are_the_same_without_lapack(K, is_mixed, ring, monkeypatch):
    solver = jt.Solver(ring, jt.Settings(iterations=2, tolerance=None))
    basis = solver(torch.from_numpy(jt.simulate(ring, K, 20).snapshots), K).state.W[:, :-1]
    mixing = torch.randn(20, K, K, dtype=basis.dtype, generator=torch.manual_seed(0))
    basis, head = (basis @ mixing, jt.EspritHead()) if is_mixed else (basis, solver.head)

    def read():
        uv = head(basis.requires_grad_())
        return uv.sort(1).values, torch.autograd.grad(uv.square().sum(), basis)

    expected = read()
    monkeypatch.setattr(esprit, "_eig", lambda matrix, n: esprit.eig_by_roots(matrix.detach(), n))
    torch.testing.assert_close(read(), expected, atol=1e-5, rtol=1e-4)


def test_without_lapack_coincident_sources_keep_a_finite_gradient(monkeypatch):
    monkeypatch.setattr(esprit, "_eig", lambda matrix, n: esprit.eig_by_roots(matrix.detach(), n))
    lattice = 0.45 * torch.cartesian_prod(*[torch.arange(5.0).double()] * 2)
    for uv in ([[0.3, 0.1]] * 2, [[0.3, 0.1]] * 2 + [[-0.4, 0.2]]):
        basis = torch.exp(2j * torch.pi * (lattice @ torch.tensor(uv).double().T)).requires_grad_()
        (found := jt.EspritHead()(basis)).sum().backward()
        assert found.isfinite().all()
        assert basis.grad.isfinite().all()


def test_roots_that_still_move_are_no_answer():
    matrix = torch.randn(20, 6, 6, dtype=torch.complex128, generator=torch.manual_seed(0))
    assert esprit.eig_by_roots(matrix, 1)[0].isnan().any(-1).all()


def test_the_devices_pairing_is_the_hosts(monkeypatch):
    cost = torch.rand(30, 4, 4, generator=torch.manual_seed(0))
    expected = pairing.paired_costs(cost)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert pairing.paired_costs(cost).equal(expected)


def test_a_bare_solver_names_mps(ring):
    with FakeTensorMode(), pytest.raises(ValueError, match="MPS"):
        jt.Solver(ring)._checked(torch.empty(16, dtype=torch.complex64, device="mps"), 1)


def test_fake_tensors_do_catch_a_stray_cpu_tensor(fake_tensors):
    with fake_tensors, pytest.raises(RuntimeError, match="device"):
        torch.empty(2, 2, device="meta") @ torch.empty(2, 2)


@pytest.mark.parametrize("method", METHODS)
def test_no_method_makes_a_tensor_on_the_default_device(ring, method, fake_tensors):
    """Loops that wait on values cannot run on meta tensors, so turn the check around."""
    ring = jt.Array.ula(6) if method == "anm" else ring  # whose program is far smaller
    y = torch.from_numpy(jt.simulate(ring, 3, 3, snr_db=10).snapshots)
    expected = jt.estimate(y, ring, 3, method=method).uv
    manifold_of.cache_clear()
    virtual._tables.cache_clear()
    with torch.device("meta"):
        found = jt.estimate(y, ring, 3, method=method).uv
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize(
    ("device", "cause"),
    [("cuda:99", "not available"), ("mps", "not supported"), ("gpu", "unknown")],
)
def test_unusable_devices_are_named(ring, device, cause):
    with pytest.raises(ValueError, match=cause):
        jt.estimate(ring.steering(0, 10), ring, 1, device=device)


@needs_gpu
@pytest.mark.parametrize("method", sorted(set(METHODS) - {"paper"}))
def test_cuda_agrees_with_the_cpu(ring, method):
    y = torch.from_numpy(jt.simulate(ring, 2, 16, level_spread_db=6).snapshots)
    on_cpu, on_gpu = (jt.estimate(y.to(d), ring, 2, method=method).uv for d in ("cpu", "cuda"))
    assert on_gpu.is_cuda
    assert (on_gpu.cpu() - on_cpu).abs().median() < 1e-5


@needs_gpu
def test_cuda_gradients_agree_with_the_cpu(ring):
    y = torch.from_numpy(jt.simulate(ring, 2, 4).snapshots).requires_grad_()
    found = [
        jt.estimate(y.to(d), ring, 2, method="unrolled", refine=False) for d in ("cpu", "cuda")
    ]
    torch.testing.assert_close(*(torch.autograd.grad(f.uv.sum(), y)[0] for f in found))
