"""A layer with `steps=K` takes the steps of `solve`, and their gradients train its rules."""

import copy

import pytest
import torch
from systems import as_layout, by_svd, error, normal, sparse_shelf

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("case", ["tall", "wide", "complex tall", "positive definite", "dense row"])
def test_a_fixed_budget_takes_the_steps_of_solve(case, name):
    A = SHELF[case]
    b = normal(2, SHELF[case].shape[0])
    options = {"preconditioner": name, "assume": "positive_definite" if case == "positive definite" else None}
    layer = nfnet.NeuroFuzzySolver(steps=5, **options)
    expected = nfnet.solve(A, b.T, max_iter=5, network=layer.network, on_failure="ignore", **options).x.T
    torch.testing.assert_close(layer(A, b), expected)
    with torch.no_grad():
        torch.testing.assert_close(layer(A, b), expected)


@pytest.mark.parametrize("case", ["tall", "wide"])
def test_unrolled_steps_on_a_sparse_matrix_pass_gradcheck(case):
    A = as_layout(torch.from_numpy(SHELF[case].toarray()), "sparse")
    layer = nfnet.NeuroFuzzySolver(0.1, steps=3, network=nfnet.NeuroFuzzyNetwork(8)).double()

    def run(values, b, c):
        given = torch.sparse_coo_tensor(A.indices(), values, A.shape), b
        return torch.func.functional_call(layer, {"network.consequent.c": c}, given)

    inputs = [t.clone().requires_grad_() for t in (A.values(), normal(len(A)), normal(8) / 5)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_the_tasks_loss_trains_the_step_rules():
    A = SHELF["positive definite"]
    b = normal(8, 169)
    x = by_svd(A, b.T).T
    torch.manual_seed(0)
    layer = nfnet.NeuroFuzzySolver(steps=12, assume="positive_definite")
    start = error(layer(A, b), x)
    before = copy.deepcopy(layer.network)
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(20):
        optimizer.zero_grad()
        (layer(A, b) - x).norm().log().backward()
        optimizer.step()
    assert error(layer(A, b), x) < start / 2
    assert not any(
        torch.equal(getattr(before, name), getattr(layer.network, name)) for name in ("c", "m", "sigma")
    )


def test_the_default_rules_of_a_fixed_budget_learn_on_any_matrix():
    A = normal(64, 12, 6)
    b = normal(64, 12, seed=1)
    layer = nfnet.NeuroFuzzySolver(steps=2)
    x = torch.linalg.lstsq(A, b).solution
    (layer(A, b) - x).norm().log().backward()
    assert all(getattr(layer.network, name).grad.norm() > 1e-5 for name in ("c", "m", "sigma"))
