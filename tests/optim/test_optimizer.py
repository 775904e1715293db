import copy
import io
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize, rosen, rosen_der
from scipy.sparse.linalg import cg
from scipy.special import expit

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim import FuzzyPolakRibiere, StopReason


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def parameter(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def closure_of(function):
    def closure():
        loss = function()
        loss.backward()
        return loss

    return closure


def run(optimizer, function, steps=2000):
    """The loss before each step."""
    losses = []
    for _ in range(steps):
        losses.append(float(optimizer.step(closure_of(function))))
        if optimizer.reason:
            break
    return losses


def opinionated(inputs=4):
    torch.manual_seed(0)
    network = NeuroFuzzyNetwork(inputs)
    network.c.data.normal_()
    return network


def quadratic(n=12):
    generator = np.random.default_rng(0)
    root = generator.normal(size=(3 * n, n))
    return torch.tensor(root.T @ root), torch.tensor(generator.normal(size=n))


def evaluations(function, start):
    """Ours and SciPy's, each to a gradient norm of 1e-5."""
    x, calls = parameter(start), []

    def closure():
        loss, gradient = function(x.detach().numpy())
        x.grad = torch.tensor(gradient)
        calls.append(loss)
        return float(loss)

    optimizer = FuzzyPolakRibiere([x], tol=1e-5)
    while not optimizer.reason and len(calls) < 10_000:
        optimizer.step(closure)
    reference = minimize(function, start, jac=True, method="CG", options={"gtol": 1e-5, "norm": 2})
    assert np.linalg.norm(function(x.detach().numpy())[1]) <= 1e-5
    return len(calls), reference.nfev


def logistic(w):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(300, 20)) * np.logspace(0, 0.5, 20)
    y = np.sign(X @ generator.normal(size=20) / 4 + generator.logistic(size=300))
    margin = y * (X @ w)
    return np.logaddexp(0, -margin).mean() + 5e-4 * w @ w, -X.T @ (y * expit(-margin)) / 300 + 1e-3 * w


@pytest.mark.parametrize(
    ("function", "first", "others"),
    [
        (lambda x: (rosen(x), rosen_der(x)), [-1.2, 1.0], 19),
        (lambda x: (rosen(x), rosen_der(x)), [-1.2, 1.0] * 50, 2),
        (logistic, [0.0] * 20, 4),
    ],
    ids=["rosenbrock 2", "rosenbrock 100", "logistic"],
)
def test_it_needs_at_most_one_and_a_half_times_scipys_evaluations(function, first, others):
    starts = [np.array(first), *np.random.default_rng(1).uniform(-2, 2, (others, len(first)))]
    counts = np.array([evaluations(function, start) for start in starts])
    assert counts[0, 0] <= 1.5 * counts[0, 1]
    assert counts[:, 0].sum() <= 1.5 * counts[:, 1].sum()


@pytest.mark.parametrize("weighted", [False, True])
def test_on_a_quadratic_it_follows_linear_conjugate_gradients(weighted):
    N, b = quadratic()
    network = opinionated(["gradient"]) if weighted else "neutral"
    decades = b.abs().log10()[:, None]
    M = torch.diag(network.score(decades - decades.mean()).exp()).detach().numpy() if weighted else None
    iterates = []
    cg(N.numpy(), b.numpy(), M=M, rtol=0, maxiter=10, callback=lambda x: iterates.append(x.copy()))
    x = parameter([0.0] * 12)
    optimizer = FuzzyPolakRibiere([x], network)
    for expected in iterates:
        run(optimizer, lambda: x @ N @ x / 2 - b @ x, 1)
        np.testing.assert_allclose(x.detach(), expected, atol=1e-11)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [2.0, -1.0, 0.5, 0.0, 1.5]])
def test_steps_meet_the_strong_wolfe_conditions_and_restart_within_n(start):
    x = parameter(start)
    optimizer, since_restart = FuzzyPolakRibiere([x], "neutral", tol=1e-5), 0
    while True:
        before = x.detach().numpy().copy()
        run(optimizer, lambda: rosenbrock(x), 1)
        if optimizer.reason:
            break
        after, gradient = x.detach().numpy(), rosen_der(before)
        step = after - before
        assert rosen(after) <= rosen(before) + 1e-4 * step @ gradient
        assert abs(step @ rosen_der(after)) <= -0.4 * step @ gradient
        steepest = -step @ gradient > (1 - 1e-9) * np.linalg.norm(step) * np.linalg.norm(gradient)
        since_restart = 0 if steepest else since_restart + 1
        assert since_restart < len(start)
    assert optimizer.reason is StopReason.CONVERGED


@pytest.mark.parametrize("inputs", [1, 4, 9, ["movement", "curvature"]])
def test_any_weights_reach_the_same_minimum(inputs):
    x = parameter([-1.2, 1.0, 0.5])
    optimizer = FuzzyPolakRibiere([x], opinionated(inputs))
    run(optimizer, lambda: rosenbrock(x))
    assert optimizer.reason is StopReason.CONVERGED
    np.testing.assert_allclose(x.detach(), 1, atol=1e-7)


def test_a_rule_about_curvature_speeds_up_a_badly_scaled_loss():
    scales = torch.logspace(0, 6, 30, dtype=torch.float64)
    rules = "IF curvature is low THEN v is 100\nIF curvature is high THEN v is 0.01"
    steps = []
    for network in ("neutral", NeuroFuzzyNetwork.from_rules(rules, link="exp")):
        x = parameter([1.0] * 30)
        optimizer = FuzzyPolakRibiere([x], network, tol=1e-4)
        steps.append(len(run(optimizer, lambda x=x: (scales * x * x).sum(), 600)))
    assert steps[1] < steps[0] / 2


def test_as_printed_follows_the_papers_steps_for_a_linear_system():
    N, b = quadratic(4)
    network, x = opinionated(4), parameter([0.0] * 4)
    optimizer = FuzzyPolakRibiere([x], network, as_printed=True)
    y, d, previous = torch.zeros_like(b), None, None
    for k in range(6):
        v = network.strengths(y).max().detach()
        g = (N @ y - b) / v
        d = -g if k % 4 == 0 else -g + g @ (g - previous) / (previous @ previous) * d
        y, previous = y - (g @ d) / (d @ N @ d) * d * v, g
        run(optimizer, lambda: x @ N @ x / 2 - b @ x, 1)
        torch.testing.assert_close(x.detach(), y, atol=1e-12, rtol=0)


def test_real_complex_unused_and_fixed_parameters_mix():
    z, w = parameter([[0j, 1j]], torch.complex128), parameter(5.0)
    unused, fixed = parameter([7.0], torch.float32), torch.tensor([3.0], dtype=torch.float64)
    target = torch.tensor([[1 + 2j, -3j]])
    optimizer = FuzzyPolakRibiere([{"params": [unused, z]}, {"params": [w, fixed]}], opinionated())
    run(optimizer, lambda: (z.conj() - target).abs().square().sum() + (w - fixed).cosh().sum())
    assert optimizer.reason is StopReason.CONVERGED
    np.testing.assert_allclose(z.detach(), [[1 - 2j, 3j]], atol=1e-7)
    assert (w.item(), unused.item(), fixed.item()) == (pytest.approx(3), 7, 3)


@pytest.mark.parametrize("pause", [1, 4, 7])
def test_a_resumed_run_repeats_the_bits_of_an_unbroken_one(pause):
    def make():
        params = [parameter([-1.2, 1.0], torch.float32), parameter([0.3, -0.5])]
        return params, FuzzyPolakRibiere(params, opinionated())

    params, optimizer = make()
    run(optimizer, lambda: rosenbrock(torch.cat(params)), pause)
    file = io.BytesIO()
    torch.save((params, optimizer.state_dict()), file)
    expected = run(optimizer, lambda: rosenbrock(torch.cat(params)), 10)
    file.seek(0)
    saved, state = torch.load(file, weights_only=True)
    resumed = copy.deepcopy(FuzzyPolakRibiere(saved, opinionated()))
    resumed.load_state_dict(state)
    assert run(resumed, lambda: rosenbrock(torch.cat(resumed.param_groups[0]["params"])), 10) == expected


def test_changing_the_parameters_between_steps_starts_afresh():
    x, fresh = parameter([-1.2, 1.0, 0.0]), parameter([0.5, 0.5, 2.0])
    optimizer = FuzzyPolakRibiere([x])
    run(optimizer, lambda: rosenbrock(x), 2)
    x.data.copy_(fresh)
    expected = run(FuzzyPolakRibiere([fresh]), lambda: rosenbrock(fresh), 5)
    assert run(optimizer, lambda: rosenbrock(x), 5) == expected


def test_each_step_lowers_the_loss_of_the_data_it_is_given_even_after_convergence():
    N, _ = quadratic(5)
    x, centre = parameter([1.0] * 5), torch.zeros(5, dtype=torch.float64)
    optimizer, generator = FuzzyPolakRibiere([x]), torch.Generator().manual_seed(0)

    def loss():
        return (x - centre) @ N @ (x - centre)

    run(optimizer, loss)
    assert optimizer.reason is StopReason.CONVERGED
    for _ in range(30):
        centre.normal_(generator=generator)
        before = loss().item()
        assert run(optimizer, loss, 1) == [before]
        assert loss() < before and optimizer.reason is None


@pytest.mark.parametrize(
    ("function", "start", "minimizer"),
    [
        (lambda x: (x - 0.01 * x.log()).sum(), [0.5, 0.2], [0.01, 0.01]),
        (lambda x: ((x - 50) ** 2 + 1e6 * (x - 5).relu() ** 2).sum(), [0.0], [5.000045]),
        (lambda x: 1e12 + (x - 3).cosh().sum(), [0.0, 1.0], [3.0, 3.0]),
        (lambda x: ((x - 1e9) ** 2).sum(), [0.0, 1.0], [1e9, 1e9]),
    ],
    ids=["undefined past zero", "wall", "large offset", "far away"],
)
def test_awkward_losses_fall_steadily_to_their_minimum(function, start, minimizer):
    x = parameter(start)
    losses = run(FuzzyPolakRibiere([x]), lambda: function(x), 200)
    assert all(b <= a + 1e-14 * abs(a) for a, b in zip(losses, losses[1:], strict=False))
    np.testing.assert_allclose(x.detach(), minimizer, rtol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unreachable_tolerance_stalls_at_the_limit_of_precision(dtype):
    N, b = (tensor.to(dtype) for tensor in quadratic())
    x = parameter([0.0] * 12, dtype)
    optimizer = FuzzyPolakRibiere([x], tol=0)
    run(optimizer, lambda: x @ N @ x / 2 - b @ x, 200)
    assert optimizer.reason is StopReason.STALLED
    assert (N @ x - b).norm() < 100 * torch.finfo(dtype).eps * b.norm()


def test_a_nan_loss_is_reported_and_moves_nothing():
    x = parameter([1.0])
    optimizer = FuzzyPolakRibiere([x])
    run(optimizer, lambda: x.sum() * math.nan)
    assert (optimizer.reason, x.item()) == (StopReason.NOT_FINITE, 1.0)


def test_an_error_during_the_search_puts_the_parameters_back():
    x, factors = parameter([1.0]), [1.0]
    with pytest.raises(IndexError):
        run(FuzzyPolakRibiere([x]), lambda: x.square().sum() * factors.pop())
    assert x.item() == 1


@pytest.mark.filterwarnings("ignore")
def test_lightning_takes_the_same_path_as_a_plain_loop():
    import lightning

    class Problem(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = torch.nn.Parameter(parameter([-1.2, 1.0, 0.5]))

        def training_step(self, batch):
            return rosenbrock(self.x)

        def configure_optimizers(self):
            return FuzzyPolakRibiere([self.x], opinionated())

    driven, plain = Problem(), Problem()
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet).fit(driven, range(15))
    run(plain.configure_optimizers(), lambda: rosenbrock(plain.x), 15)
    assert torch.equal(driven.x, plain.x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: FuzzyPolakRibiere([x], NeuroFuzzyNetwork(["pivot"])), "'pivot'.*gradient, curvature"),
        (lambda x: FuzzyPolakRibiere([x], 0.1), 'NeuroFuzzyNetwork, "neutral" or None'),
        (lambda x: FuzzyPolakRibiere([x], tol=-1), "tol"),
        (
            lambda x: FuzzyPolakRibiere([{"params": [x]}, {"params": [parameter(1)], "tol": 1}]),
            "differ in tol",
        ),
        (lambda x: FuzzyPolakRibiere([x]).step(), "needs a closure"),
        (lambda x: FuzzyPolakRibiere([x]).step(lambda: x.sum()), "backward"),
        (lambda x: FuzzyPolakRibiere([x]).step(lambda: x.sum().backward()), "return the loss"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call(parameter([1.0]))
