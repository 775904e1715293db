import copy
import io

import numpy as np
import pytest
import torch
from scipy import sparse

import nfnet
from nfnet import FuzzyPolakRibiere, InputError, NeuroFuzzyNetwork
from nfnet.optim import StopReason
from nfnet.solver.preconditioners.features import FEATURES

SHAPES = {"square": (140, 140), "definite": (140, 140), "tall": (200, 110), "wide": (110, 200)}


def system(kind, dtype=np.float64):
    """Large enough that a sparse form stays sparse."""
    generator = np.random.default_rng(1)
    m, n = SHAPES[kind]
    A = sparse.random_array((m, n), density=0.04, rng=generator, dtype=dtype).toarray() + 2 * np.eye(m, n)
    A = A.conj().T @ A if kind == "definite" else A
    return torch.tensor(A), torch.tensor(generator.normal(size=m).astype(dtype))


def opinionated():
    torch.manual_seed(0)
    network = NeuroFuzzyNetwork(FEATURES, output="weight", link="exp")
    network.c.data.normal_(0, 0.3)
    return network


def begin(A, b, network=None, **options):
    x = torch.zeros(A.shape[-1], *b.shape[1:], dtype=b.dtype, requires_grad=True)
    return x, FuzzyPolakRibiere([x], network, system=(A, b), **options)


def finish(optimizer):
    for steps in range(1, 3000):
        optimizer.step()
        if optimizer.reason:
            return steps
    raise AssertionError("the optimizer did not stop")


@pytest.mark.parametrize("preconditioner", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("stored", ["dense", "sparse", "complex"])
@pytest.mark.parametrize("kind", SHAPES)
def test_iterates_equal_those_of_solve_and_end_on_the_pseudo_inverse(kind, stored, preconditioner):
    dense, b = system(kind, np.complex128 if stored == "complex" else np.float64)
    A, network = sparse.csr_array(dense.numpy()) if stored == "sparse" else dense, opinionated()
    x, optimizer = begin(A, b, network, preconditioner=preconditioner)
    for k in range(1, 6):
        optimizer.step()
        if k % 2:
            options = {"preconditioner": preconditioner, "network": network, "on_failure": "ignore"}
            torch.testing.assert_close(x, nfnet.solve(A, b, max_iter=k, **options).x, rtol=0, atol=1e-10)
    finish(optimizer)
    assert optimizer.reason is StopReason.CONVERGED
    torch.testing.assert_close(x, dense.pinverse() @ b, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("A", "b", "expected"),
    [
        ([[1, 100]], [10001], [1, 100]),
        ([[1, 1, 0], [10, 10, 0]], [1, 0], [1 / 202, 1 / 202, 0]),
        ([[1, 2], [2, 1]], [1, -1], [-1, 1]),
        ([[1, 0], [0, 2]], [0, 0], [0, 0]),
        ([[1e150, 0], [1e150, 2e150]], [1e150, 5e150], [1, 2]),
        ([[1, 0], [0, 2]], [[0, 1, 1], [0, 0, 1]], [[0, 1, 1], [0, 0, 0.5]]),
    ],
)
def test_awkward_systems_are_solved_from_any_start(A, b, expected):
    A, b, expected = (torch.tensor(v, dtype=torch.float64) for v in (A, b, expected))
    x, optimizer = begin(A, b, opinionated())
    x.data += 3
    finish(optimizer)
    assert optimizer.reason is StopReason.CONVERGED
    torch.testing.assert_close(x, expected, rtol=0, atol=1e-10)


def test_a_singular_symmetric_system_ends_on_a_least_squares_solution():
    A, b = torch.tensor([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]]).double(), torch.eye(3).double()[0]
    x, optimizer = begin(A, b)
    finish(optimizer)
    torch.testing.assert_close(x, A.pinverse() @ b)


def test_a_false_assumption_is_the_stated_reason():
    A, b = torch.tensor([[1.0, 2], [2, 1]]), torch.tensor([1.0, -1])
    _, optimizer = begin(A, b, assume="positive_definite")
    finish(optimizer)
    assert optimizer.reason is StopReason.NOT_POSITIVE_DEFINITE


@pytest.mark.parametrize("kind", SHAPES)
def test_an_unreachable_tolerance_stalls_on_an_accurate_answer(kind):
    A, b = system(kind)
    x, optimizer = begin(A, b, opinionated(), tol=1e-30)
    finish(optimizer)
    assert optimizer.reason is StopReason.STALLED
    torch.testing.assert_close(x, A.pinverse() @ b, rtol=0, atol=1e-11)


def test_it_does_not_throw_away_its_progress_every_n_steps():
    generator = torch.Generator().manual_seed(0)
    Q = torch.linalg.qr(torch.randn(20, 20, dtype=torch.float64, generator=generator))[0]
    A, b = Q * torch.logspace(0, -3, 20, dtype=torch.float64), torch.ones(20, dtype=torch.float64)
    ours, printed = (finish(begin(A, b, tol=1e-8, as_printed=choice)[1]) for choice in (False, True))
    assert 20 < ours < printed / 2


def test_as_printed_follows_the_papers_formulas():
    generator = torch.Generator().manual_seed(0)
    A, b = torch.randn(5, 4, generator=generator).double(), torch.randn(5, generator=generator).double()
    torch.manual_seed(0)
    network = NeuroFuzzyNetwork(4).requires_grad_(False)
    x, optimizer = begin(A, b, network, as_printed=True)
    y, g, d = torch.zeros(4).double(), None, None
    for k in range(9):
        v = network.strengths(y).max()
        g, last = A.T @ (A @ y - b) / v, g
        d = -g if k % 4 == 0 else -g + g @ (g - last) / (last @ last) * d
        y = y - (g @ d) / (A @ d).square().sum() * d * v
        optimizer.step()
        torch.testing.assert_close(x, y)


@pytest.mark.parametrize("kind", SHAPES)
def test_a_resumed_run_repeats_the_bits_of_an_unbroken_one(kind):
    A, b = system(kind)
    (x, optimizer), (y, resumed) = begin(A, b, opinionated()), begin(A, b, opinionated())
    for _ in range(3):
        optimizer.step()
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    y.data.copy_(x)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    twin = copy.deepcopy(optimizer)
    assert finish(resumed) == finish(optimizer) == finish(twin)
    assert torch.equal(x, y)


def test_step_returns_the_loss_before_it():
    A, b = system("tall")
    torch.testing.assert_close(begin(A, b)[1].step(), b.square().sum() / 2)


@pytest.mark.filterwarnings("ignore")
def test_lightnings_automatic_optimization_takes_the_same_path():
    import lightning

    A, b = system("wide")
    (x, optimizer), (y, plain) = begin(A, b, opinionated()), begin(A, b, opinionated())

    class Module(lightning.LightningModule):
        def training_step(self, batch):
            return (A @ x - b).square().sum()

        def configure_optimizers(self):
            return optimizer

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet).fit(Module(), range(4))
    for _ in range(4):
        plain.step()
    assert x.any() and torch.equal(x, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"system": torch.eye(2)}, "the pair"),
        ({"system": (torch.eye(3), torch.ones(3))}, r"shape \(3,\)"),
        ({"system": (torch.eye(2), torch.ones(2)), "preconditioner": "factor"}, "must be one of"),
        ({"system": (torch.eye(2) * torch.nan, torch.ones(2))}, "(?i)nan"),
        ({"preconditioner": "sweep"}, "pass system="),
    ],
)
def test_misuse_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        FuzzyPolakRibiere([torch.zeros(2)], **options)
