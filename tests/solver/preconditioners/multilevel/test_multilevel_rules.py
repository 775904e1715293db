"""What shipped, neutral and bad rules do to a multilevel solve."""

import numpy as np
import pytest
import torch
from level_cases import MATRICES, random_rules
from systems import by_svd, error, normal, sparse_shelf

import nfnet
from nfnet import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped_copy
from nfnet.training.data import mesh_kinds
from nfnet.training.data.grid_families import generate

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


SHELF = sparse_shelf()


@pytest.mark.parametrize("family", ["diffusion", "smoothing", "surface"])
def test_the_steps_hardly_grow_with_the_grid_and_the_shipped_rules_add_none(family):
    steps = []
    for side, network in [(60, "neutral"), (240, "neutral"), (240, None)]:
        (A,) = generate(family, 1, side, 77)
        x = normal(side * side).numpy()
        solution = nfnet.solve(A, A @ x, tol=1e-8, preconditioner="multilevel", network=network)
        assert solution.route[0].rules == (network is None) and error(solution.x, torch.from_numpy(x)) < 1e-4
        steps.append(int(solution.iterations))
    assert steps[1] <= 1.5 * steps[0] and steps[2] <= min(60, 1.1 * steps[1])


@pytest.mark.parametrize("kind", ["affinities", "resistors", "trend", "segmentation"])
def test_the_shipped_rules_hold_on_widely_spread_weights_and_on_filters(kind):
    A = getattr(mesh_kinds, kind)(np.random.default_rng(77), 120)
    shipped, neutral = (
        nfnet.solve(A, normal(A.shape[0]), tol=1e-6, preconditioner="multilevel", network=network)
        for network in (None, "neutral")
    )
    assert len(shipped.route) == 1 and shipped.iterations <= 1.1 * neutral.iterations + 1


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("case", ["positive definite", "semidefinite", "gradient", "divergence"])
def test_bad_rules_cost_steps_and_never_the_answer(case, seed):
    A = SHELF[case]
    b = normal(SHELF[case].shape[0])
    network = random_rules(seed, 3.0)
    if seed == 0:
        network.c[0] = torch.nan
    assert error(nfnet.solve(A, b, network=network).x, by_svd(A, b)) < 1e-9


def test_neutral_rules_take_over_from_those_that_stall():
    A = MATRICES["definite"]()
    network = NeuroFuzzyNetwork.from_rules("IF part is first THEN gain is 20")
    route = nfnet.solve(A, normal(37**2), network=network).route
    assert [(stage.rules, stage.reason.name) for stage in route] == [
        (True, "STAGNATED"),
        (False, "CONVERGED"),
    ]
    assert route[0].steps < 100


def test_rules_choose_their_own_preconditioner_and_are_refused_by_the_other():
    A = SHELF["positive definite"]
    b = normal(169)
    step = shipped_copy("step")
    multilevel = shipped_copy("multilevel")
    assert [nfnet.solve(A, b, network=rules).preconditioner for rules in (step, multilevel)] == [
        "sweep",
        "multilevel",
    ]
    for network, name, message in [(step, "multilevel", '"gain"'), (multilevel, "sweep", "multilevel rules")]:
        with pytest.raises(nfnet.InputError, match=message):
            nfnet.solve(A, b, network=network, preconditioner=name)


@pytest.mark.parametrize("name", ["sweep", "multilevel"])
def test_neutral_is_a_network_for_the_solve_the_layer_and_the_optimizer(name):
    A = SHELF["positive definite"]
    b = normal(169)
    options = {"preconditioner": name, "network": "neutral"}
    cut_short = nfnet.solve(A, b, max_iter=3, on_failure="ignore", **options)
    x = torch.zeros_like(b).requires_grad_()
    optimizer = nfnet.FuzzyPolakRibiere([x], system=(A, b), **options)
    for _ in range(3):
        optimizer.step()
    unrolled = nfnet.NeuroFuzzySolver(steps=3, assume="positive_definite", **options)(A, b)
    assert error(x, cut_short.x) < 1e-5 and error(unrolled, cut_short.x) < 1e-5
    assert not (cut_short.route[0].rules or nfnet.NeuroFuzzySolver(**options).solve(A, b).route[0].rules)
