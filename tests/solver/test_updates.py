"""Each update against the optimality condition of the augmented Lagrangian, written out anew."""

import itertools

import pytest
import torch

import jade_torch as jt
from jade_torch.solver.updates import factor_step, objective

N, SIDE, J, K = 4, 2, 5, 2
M = SIDE**2
CONSTANTS = jt.Constants(0.03, 0.2, epsilon=0.9, dual_step=0.8, growth=1.3, growth_Z=1.7)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def hermitian(size):
    matrix = normal(size, size)
    return matrix + matrix.mH


@pytest.fixture
def point():
    torch.manual_seed(0)
    g = torch.rand(1, J, dtype=torch.float64).softmax(-1)
    problem = jt.Problem.from_directions(normal(N, 1), normal(N, J), normal(M, J), g)
    T, W, one = normal(M, N), normal(M + 1, K), torch.ones(1, 1, dtype=torch.float64)
    state = jt.State(
        T=T,
        mismatch=T @ problem.A - problem.B,
        W=W,
        WW=W @ W.mH,
        Z=hermitian(M + 1),
        E=normal(M, J),
        U=normal(M, J),
        V=hermitian(M + 1),
        beta=0.7 * one,
        beta_Z=0.4 * one,
    )
    return state, problem


def squared(z):
    return (z * z.conj()).real


def cost(s, p):
    fidelity = squared(s.T @ p.y - s.Z[:M, M:]).sum() / 2
    trace = (s.Z[:M, :M].trace() / M + s.Z[M, M]).real / 2
    return fidelity + N * CONSTANTS.lambda_T * squared(s.T).sum() + CONSTANTS.lambda_X * trace


def lagrangian(s, p):
    manifold = N * s.beta / 2 * (p.g * squared(s.T @ p.A - p.B - s.E + s.U)).sum()
    return cost(s, p) + manifold + s.beta_Z / 2 * squared(s.Z - s.W @ s.W.mH + s.V).sum()


def gradient(state, problem, name):
    value = getattr(state, name).detach().requires_grad_()
    return torch.autograd.grad(lagrangian(state._replace(**{name: value}), problem), value)[0]


def test_reported_objective_is_the_stated_one(point):
    torch.testing.assert_close(objective(*point, *CONSTANTS[:2]), cost(*point))


@pytest.mark.parametrize("columns", [J, 2])
def test_t_update_is_stationary(point, columns):
    state, (y, *wide) = point
    problem = jt.Problem.from_directions(y, *(part[:, :columns] for part in wide[:3]))
    state = state._replace(E=state.E[:, :columns], U=state.U[:, :columns])
    new = jt.TUpdate()(state, problem, CONSTANTS)
    assert gradient(state, problem, "T").abs().max() > 1
    assert gradient(new, problem, "T").abs().max() < 1e-12
    torch.testing.assert_close(new.mismatch, new.T @ problem.A - problem.B)


def test_w_update_gives_the_best_structured_z(point):
    state, problem = point
    Z = jt.WUpdate()(state, problem, CONSTANTS).Z
    torch.testing.assert_close(Z, Z.mH)
    slope = gradient(state._replace(Z=Z), problem, "Z")
    slope = slope + slope.mH  # Z moves only among Hermitian matrices
    assert slope[M].abs().max() < 1e-12
    cells = torch.tensor(list(itertools.product(range(SIDE), repeat=2)))
    lags = cells[:, None] - cells
    for lag in lags.flatten(0, 1).unique(dim=0):
        same = (lags == lag).all(-1)
        assert (Z[:M, :M][same] - Z[:M, :M][same][0]).abs().max() < 1e-12
        assert slope[:M, :M][same].sum().abs() < 1e-12


@pytest.mark.parametrize("sensors", [N, N - 1])
def test_whitened_x_is_stationary(point, sensors):
    state, problem = point
    state, problem = state._replace(T=state.T[:, :sensors]), problem._replace(y=problem.y[:sensors])
    x = jt.WUpdate()(state, problem, CONSTANTS._replace(delta=0.1)).x.requires_grad_()
    Q = torch.linalg.inv(state.T @ state.T.mH + 0.1 * torch.eye(M, dtype=x.dtype))
    residual = state.T @ problem.y - x
    # x stands twice in Z.
    pull = state.beta_Z * squared(x - (state.WW - state.V)[:M, M:]).sum()
    (slope,) = torch.autograd.grad((residual.mH @ Q @ residual).real / 2 + pull, x)
    assert slope.abs().max() < 1e-12
    assert (x - jt.WUpdate()(state, problem, CONSTANTS).x).abs().max() > 0.1


def test_relaxation_lengthens_the_step_of_z(point):
    state, problem = point
    bold = CONSTANTS._replace(relaxation=1.5)._replace(epsilon=0.1)
    plain, relaxed = (jt.WUpdate()(state, problem, c).Z for c in (CONSTANTS, bold))
    torch.testing.assert_close(relaxed - state.WW, 1.5 * (plain - state.WW))


def test_w_update_takes_a_gauss_newton_step(point):
    state, problem = point
    state = state._replace(W=30 * state.W, WW=900 * state.WW)  # so that the ridge is negligible
    new = jt.WUpdate()(state, problem, CONSTANTS)
    W, step = state.W, new.W - state.W
    linearised = W @ W.mH + step @ W.mH + W @ step.mH - (new.Z + state.V)
    assert (linearised @ W).abs().max() < 1e-6 * (state.WW @ W).abs().max()
    torch.testing.assert_close(new.WW, new.W @ new.W.mH)


def test_factor_steps_reach_the_leading_eigenpairs(point):
    vectors = torch.linalg.qr(normal(M + 1, M + 1)).Q
    values = torch.tensor([900, 500, 100, 20, 0.0])
    W, best = point[0].W, vectors[:, :K] * values[:K].sqrt()
    for _ in range(30):
        W = factor_step(W, vectors * values @ vectors.mH)
    torch.testing.assert_close(W @ W.mH, best @ best.mH, atol=1e-3, rtol=0)


def test_slack_meets_its_kkt_conditions(point):
    state, problem = point
    new = jt.SlackProject()(state, problem, CONSTANTS)
    radius = CONSTANTS.epsilon * (problem.g.max() / problem.g).sqrt()
    inside = new.E.abs() < radius - 1e-12
    multiplier = -gradient(new, problem, "E") / new.E
    assert inside.any()
    assert (new.E.abs() <= radius + 1e-12).all()
    assert multiplier[inside].abs().max() < 1e-12
    assert multiplier[~inside].real.min() > 0
    assert multiplier.imag.abs().max() < 1e-12


def test_dual_update_ascends_the_unscaled_multipliers(point):
    s, problem = point
    new = jt.DualUpdate()(s, problem, CONSTANTS)
    torch.testing.assert_close(new.beta * new.U, s.beta * (s.U + 0.8 * (s.mismatch - s.E)))
    torch.testing.assert_close(new.beta_Z * new.V, s.beta_Z * (s.V + 0.8 * (s.Z - s.WW)))
    assert (new.beta.item(), new.beta_Z.item()) == pytest.approx((0.7 * 1.3, 0.4 * 1.7))


@pytest.mark.parametrize("module", [jt.TUpdate, jt.WUpdate, jt.SlackProject, jt.DualUpdate])
def test_gradcheck(point, module):
    state, problem = point
    constants = [torch.tensor([[value]], dtype=torch.float64) for value in CONSTANTS]
    inputs = [t.clone().requires_grad_() for t in (*state, *problem[:4], *constants)]

    def step(*flat):
        problem = jt.Problem.from_directions(*flat[10:14])
        return module()(jt.State(*flat[:10]), problem, jt.Constants(*flat[14:]))

    assert torch.autograd.gradcheck(step, inputs, fast_mode=True)


@pytest.mark.parametrize("module", [jt.TUpdate, jt.WUpdate, jt.SlackProject, jt.DualUpdate])
def test_any_leading_shape(point, module):
    state, problem = (type(part)(*(t.expand(2, 3, -1, -1) for t in part)) for part in point)
    for many, one in zip(
        module()(state, problem, CONSTANTS), module()(*point, CONSTANTS), strict=True
    ):
        torch.testing.assert_close(many[1, 2], one)
