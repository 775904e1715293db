"""At the limit of precision the optimizer tells a minimum from a stall."""

import pytest
import torch
from systems import error, normal
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from nfnet import FuzzyPolakRibiere
from nfnet.optim import StopReason

UNITS = torch.tensor([1.0, 100, 10_000])
# Each is a function of the weights w, the columns X and the targets y.
SMOOTH = {
    "squares": lambda w, X, y: (X @ w - 1000 * y).square().sum(),
    "huber": lambda w, X, y: huber_loss(X @ w, y),
    "raw columns": lambda w, X, y: binary_cross_entropy_with_logits((X * UNITS) @ w, (y > 0).to(y)),
    "stiff wall": lambda w, X, y: ((w - 50) ** 2 + 1e6 * (w - 5 - y[:3]).relu() ** 2).sum(),
}
NOT_SMOOTH = {
    "wrong sign": lambda w, X, y: 2 * huber_loss(X @ w.detach(), y) - huber_loss(X @ w, y),
    "wrong term": lambda w, X, y: (X @ w - y).square().mean() + (w - w.detach()).sum(),
    "kink": lambda w, X, y: (X @ w - y).square().mean() + 9 * (w - 0.3).abs().sum(),
    "noise": lambda w, X, y: (X @ w - y + 0.01 * torch.randn_like(y)).square().mean(),
}


def data(seed):
    X = normal(200, 3, seed=seed).float()
    return X, X.sum(1) + normal(200, seed=seed + 10).float()


def minimize(function, X, y, start=(0, 0, 0), **options):
    w = X.new_tensor(start).requires_grad_()
    optimizer = FuzzyPolakRibiere([w], **options)

    def closure():
        loss = function(w, X, y)
        loss.backward()
        return loss

    for _ in range(300):
        optimizer.step(closure)
        if optimizer.reason:
            break
    return optimizer.reason, w.detach()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", SMOOTH)
def test_single_precision_converges_where_newtons_method_finds_nothing_to_add(kind, seed):
    X, y = data(seed)
    reason, w = minimize(SMOOTH[kind], X, y)
    assert reason is StopReason.CONVERGED

    def exact(v):
        return SMOOTH[kind](v, X.double(), y.double())

    hessian = torch.autograd.functional.hessian(exact, w.double())
    newton = torch.linalg.solve(hessian, torch.autograd.functional.jacobian(exact, w.double()))
    assert (newton.abs() < 1e-4 * w.abs()).all()
    assert minimize(SMOOTH[kind], X, y, w.tolist())[0] is StopReason.CONVERGED


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_at_zero_under_a_large_residual_is_recognized(seed):
    X, y = data(seed)
    y = y - X @ (X.pinverse() @ y)
    reason, w = minimize(SMOOTH["squares"], X, y, (1, 2, 3))
    assert reason is StopReason.CONVERGED and w.norm() < 1e-3


@pytest.mark.parametrize("tol", [None, 1e-9])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", NOT_SMOOTH)
def test_a_true_stall_is_no_convergence(kind, seed, tol):
    torch.manual_seed(seed)
    assert minimize(NOT_SMOOTH[kind], *data(seed), tol=tol)[0] is StopReason.STALLED


@pytest.mark.parametrize("far", [1, 10_000])
@pytest.mark.parametrize("stiffness", [1e8, 1e10, 1e12])
def test_the_floor_of_a_narrow_valley_is_no_minimum(stiffness, far):
    def valley(w, *_):
        return stiffness * (w[0] - 0.7 * w[1]) ** 2 + (w[1] - 3) ** 2 + (w[2] - far) ** 2

    reason, w = minimize(valley, *data(0), (1, -1, far))
    assert reason in (None, StopReason.STALLED) and abs(w[1] - 3) > 1


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_with_a_large_intercept_is_recognized(seed):
    X, y = data(seed)
    X = X - X.mean(0)
    X[:, 0] = 1
    y = y + 10_000
    reason, w = minimize(lambda w, X, y: (X @ w - y).square().mean(), X, y)
    assert reason is StopReason.CONVERGED
    assert (w - X.double().pinverse() @ y.double()).abs().max() < 2e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_that_is_not_unique_is_recognized(seed):
    X, y = data(seed)
    X[:, 2] = X[:, 0] + X[:, 1]
    reason, w = minimize(lambda w, X, y: (X @ w - y).square().mean(), X, y)
    assert reason is StopReason.CONVERGED_TO_PRECISION
    basis = X[:, :2].double()
    assert error((X @ w).double(), basis @ basis.pinverse() @ y.double()) < 1e-5


def test_a_tol_out_of_single_precisions_reach_is_not_said_to_be_met():
    assert minimize(SMOOTH["squares"], *data(0), tol=1e-6)[0] is StopReason.CONVERGED_TO_PRECISION


def test_a_large_constant_in_the_loss_does_not_end_a_run_whose_gradient_still_falls():
    N = torch.logspace(0, 3, 40)
    reason, w = minimize(lambda w, *_: 1e8 + (N * (w - 1) ** 2).sum(), N, N, [0] * 40, tol=1e-3)
    assert reason is StopReason.CONVERGED and (2 * N * (w - 1)).norm() <= 1e-3


def solve(m, n, decades, tol=None, seed=2):
    """The reason and the error on a consistent system of condition 10 ** decades."""
    k = min(m, n)
    U = torch.linalg.qr(normal(m, k))[0]
    V = torch.linalg.qr(normal(n, k, seed=1))[0]
    A = (U * torch.logspace(0, -decades, k) @ V.T).float()
    b = A @ normal(n, seed=seed).float()
    x = torch.zeros(n)
    optimizer = FuzzyPolakRibiere([x], system=(A, b), tol=tol)
    while optimizer.reason is None:
        optimizer.step()
    return optimizer.reason, error(x.double(), A.double().pinverse() @ b.double())


@pytest.mark.parametrize(
    ("tol", "expected"), [(None, StopReason.CONVERGED), (1e-10, StopReason.CONVERGED_TO_PRECISION)]
)
@pytest.mark.parametrize("shape", [(20, 8), (8, 8), (8, 20)])
def test_a_system_in_single_precision_converges(shape, tol, expected):
    reason, distance = solve(*shape, 1, tol)
    assert reason is expected and distance < 1e-5


def test_a_system_that_single_precision_cannot_solve_stalls():
    reason, distance = solve(20, 8, 5)
    assert reason is StopReason.STALLED and distance > 1e-2


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", [(20, 2), (2, 20)])
def test_a_small_residual_does_not_vouch_for_an_ill_conditioned_system(shape, seed):
    reason, distance = solve(*shape, 5.3, seed=seed)
    assert reason is StopReason.STALLED or distance < 10**5.3 * 2**-24  # what the rounding of b may cause


def test_the_first_releases_words_still_name_a_reason():
    words = "the direction and the gradient, or a system's recomputed residual, are within tol"
    assert StopReason(words) is StopReason.CONVERGED


@pytest.mark.parametrize("seed", range(4))
def test_a_trend_in_calendar_years_that_single_precision_cannot_fit_says_so(seed):
    years = 2005 + 9 * normal(300, seed=seed).float()
    X = torch.stack([years**0, years, years**2], 1)
    y = 3 + 0.01 * (years - 2005) ** 2
    reason, w = minimize(lambda w, X, y: (X @ w - y).square().mean(), X, y)
    assert (X @ w - y).square().mean() > 0.1
    assert reason in (StopReason.STALLED, StopReason.CONVERGED_TO_PRECISION) and "float64" in reason.value


def test_a_kink_in_half_precision_does_not_pass_for_a_smooth_minimum():
    def kink(w, *_):
        return (w.float() - 1).square().sum() + 9 * (w.float() - 0.3).abs().sum()

    X, y = data(0)
    assert minimize(kink, X.bfloat16(), y, (0,))[0] in (None, StopReason.STALLED)


def test_a_run_that_creeps_toward_a_kink_at_zero_ends():
    X = normal(40, 6)[:, :3].float()
    y = normal(40, 6).sum(1).float() + normal(40, seed=9).float()

    def lasso(w, X, y):
        return (X @ w - y).square().mean() + 1.5 * w.abs().sum()

    assert minimize(lasso, X, y, (1, 1, 1))[0] is StopReason.STALLED


@pytest.mark.parametrize("seed", range(3))
def test_a_start_at_a_minimum_that_is_not_unique_has_converged_in_double_precision(seed):
    X = normal(200, 3, seed=seed)
    X[:, 2] = X[:, 0] + X[:, 1]
    y = normal(200, seed=seed + 10)
    start = (X.pinverse() @ y).tolist()
    assert minimize(lambda w, X, y: (X @ w - y).square().mean(), X, y, start)[0] is StopReason.CONVERGED
