import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import jade_torch as jt
from jade_torch.model.manifold import manifold_of
from jade_torch.names import METHODS
from jade_torch.solver import virtual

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
