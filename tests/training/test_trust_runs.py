"""Derivatives through a robust solve, and learning trust rules."""

import pytest
import torch
from torch.autograd import gradcheck

import nfnet
from nfnet import NeuroFuzzyNetwork, NeuroFuzzySolver
from nfnet.errors import InputError
from nfnet.training.modules.trust_rules import TrustConfig, prior_rules, train_trust


def problem(members, m, n, seed=0, dtype=torch.float64):
    """The true x is zero, and a fifth of the equations are off by 5."""
    generator = torch.Generator().manual_seed(seed)
    A, b = (torch.randn(shape, dtype=dtype, generator=generator) for shape in ((members, m, n), (members, m)))
    b[:, : m // 5] += 5
    return A, b


@pytest.mark.parametrize("form", ["dense", "complex", "sparse"])
def test_derivatives_in_the_data_match_finite_differences(form):
    A, b = (t[0] for t in problem(1, 25, 2, dtype=torch.complex128 if form == "complex" else torch.float64))
    inputs = A, b, torch.tensor(0.5).double(), torch.linspace(0.5, 1.5, 25).double()

    def solve(A, *rest):
        solution = nfnet.solve(A.to_sparse() if form == "sparse" else A, *rest, robust=True)
        return solution.x, solution.trust

    assert gradcheck(solve, [t.requires_grad_() for t in inputs], fast_mode=True, atol=1e-7, rtol=1e-5)


def test_derivatives_in_an_operators_parameters_match_finite_differences():
    def solve(A, b):
        return nfnet.solve(nfnet.Operator(A.shape, A.mv, parameters=[A]), b, robust=True).x

    inputs = [t[0].requires_grad_() for t in problem(1, 25, 2)]
    assert gradcheck(solve, inputs, fast_mode=True, atol=1e-7, rtol=1e-5)


def test_derivatives_in_the_rules_match_finite_differences():
    layer = NeuroFuzzySolver(robust=True).double()
    (A, b) = problem(2, 25, 2)
    layer.trust_network.frozen[:] = False
    names, values = zip(*((k, p) for k, p in layer.named_parameters() if p.requires_grad), strict=True)

    def solve(*values):
        return torch.func.functional_call(layer, dict(zip(names, values, strict=True)), (A, b))

    assert len(names) == 3 and gradcheck(solve, values, fast_mode=True, atol=1e-7, rtol=1e-5)


@pytest.mark.parametrize("case", ["exact", "zero b", "dependent columns", "zero weights", "huge outlier"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_stay_finite_on_degenerate_systems(case, dtype):
    A, b = (t[0] for t in problem(1, 30, 3, dtype=dtype))
    weights = torch.ones(30)
    if case == "exact":
        b = A[:, 0].clone()
    elif case == "zero b":
        b = 0 * b
    elif case == "dependent columns":
        A[:, 2] = A[:, 1]
    elif case == "zero weights":
        weights[::3] = 0
    else:
        b[0] = 1e12
    layer = NeuroFuzzySolver(robust=True)
    inputs = [t.requires_grad_() for t in (A, b, weights)]
    layer(*inputs).sum().backward()
    assert all(t.grad.isfinite().all() for t in (*inputs, *layer.trust_network.parameters()))


def test_a_task_loss_teaches_blank_rules_to_distrust_outliers():
    torch.manual_seed(0)
    layer = NeuroFuzzySolver(robust=NeuroFuzzyNetwork(2, 6, link="sigmoid"))
    optimizer = torch.optim.Adam(layer.trust_network.parameters(), 0.2)
    unseen = problem(64, 60, 2, seed=100)
    before = layer(*unseen).square().mean().item()
    for seed in range(30):
        optimizer.zero_grad()
        layer(*problem(16, 60, 2, seed)).square().mean().backward()
        optimizer.step()
    assert layer(*unseen).square().mean() < 0.6 * before


def test_training_is_reproducible_moves_the_free_rules_and_keeps_the_frozen():
    config = TrustConfig(batches=3, batch_size=4, epochs=1)
    prior = prior_rules()
    state = torch.get_rng_state()
    first = train_trust(config)
    second = train_trust(config)
    assert first.to_dict() == second.to_dict() and torch.equal(torch.get_rng_state(), state)
    assert (first.c == prior.c)[prior.frozen].all() and (first.c != prior.c)[:3].all()


def test_the_shipped_rules_beat_those_they_were_trained_from():
    A, b = problem(100, 200, 5)
    A[:, :40] += 4
    shipped, prior = (nfnet.solve(A, b, robust=r).x.norm(dim=1).median() for r in (True, prior_rules()))
    assert shipped < 0.8 * prior


def test_settings_are_checked():
    with pytest.raises(InputError, match="epochs"):
        TrustConfig(epochs=0)
