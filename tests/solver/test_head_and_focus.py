import numpy as np
import pytest
import torch

import jade_torch as jt
from jade_torch.model import manifold


def normalised(scenes):
    y = torch.from_numpy(scenes.snapshots)
    return y / y.abs().square().mean(-1, keepdim=True).sqrt()


def basis_of(uv):
    torch.manual_seed(0)
    mixing = torch.randn(len(uv), len(uv), dtype=torch.complex128)
    lattice = 0.45 * np.mgrid[:5, :5].reshape(2, -1).T
    return torch.from_numpy(np.exp(2j * np.pi * lattice @ np.transpose(uv))) @ mixing


@pytest.mark.parametrize(
    "uv",
    [
        [[0.0, 0.0]],
        [[0.3, 0.5], [0.3, -0.2]],
        [[-1.0, 0.0], [1.0, 0.0]],
        [[0.2, 0.6], [0.6, 0.2]],
        [[0.4, 0.4], [0.4, -0.4], [-0.4, 0.4], [-0.4, -0.4]],
    ],
)
def test_head_pairs_an_exact_subspace(uv):
    found = jt.EspritHead()(basis_of(uv))
    apart = np.linalg.norm(found.numpy()[:, None] - uv, axis=-1)
    assert apart.min(0).max() < 1e-9


def test_head_gradcheck_off_the_manifold():
    basis = basis_of([[0.3, 0.5], [0.3, -0.2], [-0.5, 0.1]])
    basis = (basis + 0.05 * torch.randn_like(basis)).requires_grad_()

    def by_v(basis):
        uv = jt.EspritHead()(basis)
        return uv[uv[:, 1].argsort()]

    assert torch.autograd.gradcheck(by_v, basis)


def test_head_contains_a_bad_sample():
    good = basis_of([[0.3, 0.5], [0.1, -0.2]])
    repeated = good[:, [0, 0]]
    batch = torch.stack([good, good * torch.nan, repeated, 0 * good]).requires_grad_()
    uv = jt.EspritHead()(batch)
    uv[[0, 2, 3]].sum().backward()
    assert uv[1].isnan().all()
    torch.testing.assert_close(uv[0], jt.EspritHead()(good))
    assert batch.grad.isfinite().all()


def test_focus_follows_its_equation(ring, oracle):
    y = normalised(jt.simulate(ring, 2))[0]
    focused = jt.Focus(ring, steps=3, keep=10**4, noise_level=0.2)(y)
    A, y = np.exp(2j * np.pi * ring.positions @ focused.uv.numpy().T), y.numpy()
    gamma = np.abs(y.conj() @ A) ** 2
    gamma /= gamma.sum()
    for _ in range(3):
        whitened = np.linalg.solve(A * gamma @ A.conj().T + 0.2 * np.eye(16), A)
        gamma *= np.abs(y.conj() @ whitened) ** 2 / (A.conj() * whitened).sum(0).real
    np.testing.assert_allclose(focused.log_gamma.exp(), gamma, atol=1e-7)


def test_focus_is_the_same_without_its_table(monkeypatch):
    array = jt.Array.uca(9, 0.55)
    y = normalised(jt.simulate(array, 2, 3))
    tabulated = jt.Focus(array, steps=3)(y).log_gamma.sort().values
    monkeypatch.setattr(manifold, "_MAX_TABLE", 0)
    manifold.manifold_of.cache_clear()
    direct = jt.Focus(array, steps=3)(y).log_gamma.sort().values
    manifold.manifold_of.cache_clear()
    torch.testing.assert_close(direct, tabulated)


def test_focus_gradcheck(ring):
    y = normalised(jt.simulate(ring, 2)).requires_grad_()
    focus = jt.Focus(ring, steps=3)
    assert torch.autograd.gradcheck(lambda y: focus(y).log_gamma.sort().values, y)
