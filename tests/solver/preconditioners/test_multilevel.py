"""Multilevel weights: both forms against each other, against the SVD, and where "auto" takes them."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import as_layout, by_svd, differences, error, methods, normal, random_sparse, sparse_shelf

import nfnet
from nfnet import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped_copy
from nfnet.kernels import level_constants
from nfnet.operators.convert import as_matrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct import supernodal
from nfnet.solver.preconditioners.multilevel import in_numba
from nfnet.solver.preconditioners.multilevel.compiled_rules import CompiledRules
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.multilevel.rules import FEATURES, weights
from nfnet.training.data import mesh_kinds
from nfnet.training.data.grid_families import generate, weighted_square

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


def random_rules(seed, size=0.3):
    """They read every feature, have slopes, and have seen only part of each range."""
    torch.manual_seed(seed)
    network = NeuroFuzzyNetwork(FEATURES, 6, output="gain", link="exp", first_order=True).requires_grad_(
        False
    )
    (
        network.c.normal_(0, size),
        network.slopes.normal_(0, size / 3),
        network.m.uniform_(0, 1),
        network.sigma.uniform_(0.5, 2),
    )
    (
        network.mask.bernoulli_(0.5),
        network.low.fill_(0.0),
        network.high.uniform_(0.7, 1),
        network.high[0].fill_(2.8),
    )
    return network


def laplacian(side, seed=0):
    G = differences(side)
    return weighted_square(G, np.exp(np.random.default_rng(seed).standard_normal(G.shape[0])))


def random_graph(n):
    W = abs(random_sparse(n, n, 4))
    return scipy.sparse.csr_array(scipy.sparse.diags_array((W + W.T).sum(1) + 1e-3) - W - W.T)


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.setattr("nfnet.operators.threads._WORK_PER_THREAD", 1)
    monkeypatch.setattr(in_numba, "_LINKS_AT_ONCE", 700)
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("part", range(4))
def test_the_compiled_rules_give_the_networks_gains(seed, part):
    network = random_rules(seed, 1.0) if seed else shipped_copy("multilevel").requires_grad_(False)
    features = normal(700, len(FEATURES) - (2 if part == level_constants.LINK else 6), seed=seed).tanh()
    found = np.empty(700, np.float32)
    CompiledRules(network).weigh(part, seed, features.T.float().contiguous().numpy(), 0, 700, found)
    np.testing.assert_allclose(found, weights(network, part, seed, features), rtol=3e-4)


MATRICES = {
    "definite": lambda: laplacian(37) + 1e-3 * scipy.sparse.eye_array(37**2),
    "reversed links": lambda: mesh_kinds.triangles(np.random.default_rng(0), 35),
    "tall": lambda: scipy.sparse.diags_array(normal(1740).exp().numpy()) @ differences(30),
    "random graph": lambda: random_graph(2000),
    "no groups": lambda: random_graph(500) + 1e3 * scipy.sparse.eye_array(500),
}


@pytest.mark.parametrize("rules", [None, random_rules(0)], ids=["neutral", "random"])
@pytest.mark.parametrize("kind", MATRICES)
def test_the_compiled_levels_are_those_of_the_torch_form(kind, rules, threads):
    matrix = as_matrix(scipy.sparse.csr_array(MATRICES[kind]()), None)[0]
    damping = torch.full((1, 1, 1), 0.01, dtype=torch.float64) if kind == "tall" else None
    compiled, plain = (
        Multilevel(Form(matrix, damping, hermitian=kind != "tall"), rules, t) for t in (False, True)
    )
    g = normal(1, matrix.shape[1], 2)
    assert compiled.in_numba and not plain.in_numba and str(compiled) == str(plain)
    assert (len(plain.levels[0].sizes) > 2) == (kind != "no groups")
    assert error(compiled.apply(g), plain.apply(g)) < 1e-4


@pytest.mark.parametrize("kind", ["definite", "tall"])
def test_the_compiled_steps_are_those_of_the_torch_loop(kind, threads):
    A = MATRICES[kind]()
    options = {
        "preconditioner": "multilevel",
        "max_iter": 4,
        "on_failure": "ignore",
        "damp": 0.1 * (kind == "tall"),
    }
    compiled, plain = (nfnet.solve(form, normal(A.shape[0], 2), **options) for form in (A, A.toarray()))
    assert error(compiled.x, plain.x) < 1e-4 and error(compiled.history, plain.history) < 1e-4


def test_neutral_rules_give_a_symmetric_positive_definite_cycle():
    M = Multilevel(Form(as_matrix(laplacian(20), None)[0], hermitian=True), None, in_torch=True)
    inverse = M.apply(torch.eye(400, dtype=torch.float64)[None])[0]
    assert error(inverse, inverse.T) < 1e-12 and torch.linalg.eigvalsh(inverse).min() > 1e-3


def test_a_mesh_that_is_numbered_at_random_is_renumbered(monkeypatch):
    monkeypatch.setattr("nfnet.operators.pattern._NEAR", 100)
    order = np.random.default_rng(0).permutation(37**2)
    A, b = scipy.sparse.csr_array(MATRICES["definite"]())[order][:, order], normal(37**2, 2)
    assert Multilevel(Form(as_matrix(A, None)[0], hermitian=True), None).levels[0].order is not None
    solution = nfnet.solve(A, b, preconditioner="multilevel")
    assert solution.iterations.max() < 40 and error(solution.x, by_svd(A, b)) < 1e-10


def test_one_unsymmetric_entry_is_noticed_in_a_mesh_that_is_numbered_at_random(monkeypatch):
    monkeypatch.setattr("nfnet.operators.pattern._NEAR", 100)
    order = np.random.default_rng(0).permutation(37**2)
    A = scipy.sparse.csr_array(MATRICES["definite"]())[order][:, order]
    assert as_matrix(A, None)[0].looks_definite(1e-13)
    A.data[A.data.argmin()] *= 1.001
    assert not as_matrix(A, None)[0].looks_definite(1e-13)


@pytest.mark.parametrize("name", ["auto", "multilevel", "sweep"])
@pytest.mark.parametrize("shift", [1e-6, 4e-6, 7e-6, 2e-5])
def test_a_shift_that_single_precision_resolves_is_kept(shift, name):
    A, b = (
        (differences(20).T @ differences(20) + shift * scipy.sparse.eye_array(400)).astype("f4"),
        1 + normal(400),
    )
    solution = nfnet.solve(A, b, preconditioner=name, on_failure="ignore")
    assert solution.converged and error(solution.x, by_svd(A, b, 400)) < 1e-3


@pytest.mark.parametrize("name", ["auto", "multilevel", "factor"])
def test_links_below_single_precision_still_tie_a_random_walk_to_its_seeds(name):
    A, b = mesh_kinds.segmentation(np.random.default_rng(1), 105).astype("f4"), normal(105**2).abs().float()
    expected = scipy.sparse.linalg.spsolve(scipy.sparse.csc_array(A, dtype=float), b.double().numpy())
    assert error(nfnet.solve(A, b, preconditioner=name).x, torch.from_numpy(expected)) < 1e-5


@pytest.mark.parametrize(("name", "steps"), [("factor", None), ("multilevel", None), ("multilevel", 8)])
def test_threads_may_share_a_layer_whatever_their_patterns(name, steps):
    layer, b = (
        nfnet.NeuroFuzzySolver(preconditioner=name, steps=steps, assume="positive_definite"),
        normal(1600),
    )
    order = np.random.default_rng(0).permutation(1600)
    first = scipy.sparse.csr_array(laplacian(40) + 0.01 * scipy.sparse.eye_array(1600))
    matrices = [first] * 12 + [first, first[order][:, order], 2 * first, 2 * first[order][:, order]] * 6
    solve = torch.no_grad()(lambda A: layer(A, b))
    expected = list(map(solve, matrices))
    with ThreadPoolExecutor(3) as pool:
        assert max(map(error, pool.map(solve, matrices), expected)) < 1e-10


@pytest.mark.parametrize("family", ["diffusion", "smoothing", "surface"])
def test_the_steps_hardly_grow_with_the_grid_and_the_shipped_rules_add_none(family):
    steps = []
    for side, network in [(60, "neutral"), (240, "neutral"), (240, None)]:
        (A,), x = generate(family, 1, side, 77), normal(side * side).numpy()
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


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["multilevel", "sweep", "auto"])
def test_a_graph_of_many_components_gets_the_least_norm_answer_and_its_gradient(name, dtype):
    parts = (
        [laplacian(side, side) for side in (110, 20, 3, 2)]
        + [laplacian(2)] * 40
        + [scipy.sparse.csr_array((3, 3))]
    )
    A, labels = (
        scipy.sparse.block_diag(parts, "csr"),
        np.repeat(range(len(parts)), [p.shape[0] for p in parts]),
    )
    labels[-3:] += np.arange(3)

    def pseudo_inverse(v):
        def centred(v):
            return v - (np.bincount(labels, v) / np.bincount(labels))[labels]

        anchors = scipy.sparse.diags_array(1.0 * (np.diff(labels, prepend=-1) > 0))
        return torch.from_numpy(
            centred(scipy.sparse.linalg.spsolve(A + anchors, centred(v.detach().numpy())))
        )

    b, cotangent = normal(len(labels)).requires_grad_(), normal(len(labels), seed=1)
    solution = nfnet.solve(A.astype(dtype), b, preconditioner=name)
    (solution.x * cotangent).sum().backward()
    assert methods(solution) == ["Polak-Ribière on A"] and (name == "sweep" or solution.iterations < 40)
    bound = 1e-9 if dtype is np.float64 else 1e-3
    assert error(solution.x, pseudo_inverse(b)) < bound and error(b.grad, pseudo_inverse(cotangent)) < bound


def test_constants_are_not_taken_for_the_whole_of_a_wider_null_space():
    second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(118, 120))
    A, b = second.T @ second, normal(120)  # straight lines are null too
    assert error(nfnet.solve(A, b, preconditioner="multilevel").x, by_svd(A, b, 118)) < 1e-6


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("case", ["positive definite", "semidefinite", "gradient", "divergence"])
def test_bad_rules_cost_steps_and_never_the_answer(case, seed):
    A, b, network = SHELF[case], normal(SHELF[case].shape[0]), random_rules(seed, 3.0)
    if seed == 0:
        network.c[0] = torch.nan
    assert error(nfnet.solve(A, b, network=network).x, by_svd(A, b)) < 1e-9


def test_neutral_rules_take_over_from_those_that_stall():
    A, network = MATRICES["definite"](), NeuroFuzzyNetwork.from_rules("IF part is first THEN gain is 20")
    route = nfnet.solve(A, normal(37**2), network=network).route
    assert [(stage.rules, stage.reason.name) for stage in route] == [
        (True, "STAGNATED"),
        (False, "CONVERGED"),
    ]


def test_rules_choose_their_own_preconditioner_and_are_refused_by_the_other():
    A, b, step, multilevel = (
        SHELF["positive definite"],
        normal(169),
        *map(shipped_copy, ("step", "multilevel")),
    )
    assert [nfnet.solve(A, b, network=rules).preconditioner for rules in (step, multilevel)] == [
        "sweep",
        "multilevel",
    ]
    for network, name, message in [(step, "multilevel", '"gain"'), (multilevel, "sweep", "multilevel rules")]:
        with pytest.raises(nfnet.InputError, match=message):
            nfnet.solve(A, b, network=network, preconditioner=name)


@pytest.mark.parametrize("name", ["sweep", "multilevel"])
def test_neutral_is_a_network_for_the_solve_the_layer_and_the_optimizer(name):
    A, b, options = SHELF["positive definite"], normal(169), {"preconditioner": name, "network": "neutral"}
    cut_short = nfnet.solve(A, b, max_iter=3, on_failure="ignore", **options)
    x = torch.zeros_like(b).requires_grad_()
    optimizer = nfnet.FuzzyPolakRibiere([x], system=(A, b), **options)
    for _ in range(3):
        optimizer.step()
    unrolled = nfnet.NeuroFuzzySolver(steps=3, assume="positive_definite", **options)(A, b)
    assert error(x, cut_short.x) < 1e-5 and error(unrolled, cut_short.x) < 1e-5
    assert not (cut_short.route[0].rules or nfnet.NeuroFuzzySolver(**options).solve(A, b).route[0].rules)


def test_unrolled_multilevel_steps_pass_gradcheck_in_the_matrix_and_the_rules():
    A = as_layout(
        torch.from_numpy((scipy.sparse.diags_array(normal(264).exp().numpy()) @ differences(12)).toarray()),
        "sparse",
    )
    layer = nfnet.NeuroFuzzySolver(0.1, steps=2, preconditioner="multilevel").double()

    def run(values, c):
        given = torch.sparse_coo_tensor(A.indices(), values, A.shape), normal(264)
        return torch.func.functional_call(layer, {"network.consequent.c": c}, given)

    inputs = A.values() * (1 + normal(528) / 20), layer.network.c.detach().clone()
    assert torch.autograd.gradcheck(run, [t.requires_grad_() for t in inputs], fast_mode=True)


def test_compiled_multilevel_steps_pass_gradcheck_in_b():
    A = laplacian(30) + 0.01 * scipy.sparse.eye_array(900)
    layer = nfnet.NeuroFuzzySolver(steps=2, preconditioner="multilevel", assume="positive_definite")
    layer.double().requires_grad_(False)
    b = normal(900).requires_grad_()
    # The cycle works in single precision, so the differences must be wide.
    assert torch.autograd.gradcheck(lambda b: layer(A, b), b, eps=1e-2, fast_mode=True)


def test_groups_are_found_afresh_once_the_steps_have_grown(monkeypatch):
    calls = []
    original = in_numba.find_groups
    monkeypatch.setattr(in_numba, "find_groups", lambda *given: calls.append(1) or original(*given))
    layer = nfnet.NeuroFuzzySolver(preconditioner="multilevel")
    steps = []
    regrouped = []
    A = laplacian(30) + 0.01 * scipy.sparse.eye_array(900)
    signs = scipy.sparse.diags_array(normal(900).sign().numpy())
    harder = A.multiply(signs @ abs(A.sign()) @ signs)  # Its entries have the same sizes.
    for matrix in (A, 2 * A, harder, 2 * harder):
        calls.clear()
        steps.append(layer.solve(matrix, normal(900)).iterations)
        regrouped.append(bool(calls))
    assert steps[2] > 1.25 * steps[0] + 2
    assert regrouped == [True, False, False, True]


def test_auto_takes_the_levels_on_a_mesh_and_not_where_they_would_lose():
    mesh = laplacian(150) + 1e-4 * scipy.sparse.eye_array(150**2)
    units = scipy.sparse.diags_array(10 ** normal(150**2).numpy())
    easy = mesh + 5 * scipy.sparse.eye_array(150**2)
    for A, wins in [
        (mesh, True),
        (differences(150), True),
        (units @ mesh @ units, False),
        (easy, False),
        (mesh_kinds.trend(np.random.default_rng(0), 150), False),
        (random_graph(20_000), False),
    ]:
        first = nfnet.solve(A, normal(A.shape[0]), tol=1e-8).route[0]
        assert (first.preconditioner == "multilevel") == wins and (first.steps < 30 or not wins)


def test_auto_soon_leaves_the_levels_for_a_factor_where_they_are_slow():
    L = differences(120).T @ differences(120)
    route = nfnet.solve(L @ L + 1e-7 * scipy.sparse.eye_array(120**2), normal(120**2)).route
    assert [stage.preconditioner for stage in route] == ["multilevel", "factor"] and route[0].steps <= 30


@pytest.mark.parametrize("name", ["factor", "multilevel"])
def test_new_values_on_the_same_pattern_reuse_the_symbolic_work(name, monkeypatch):
    calls, (module, function) = (
        [],
        (supernodal, "order_within") if name == "factor" else (in_numba, "find_groups"),
    )
    original = getattr(module, function)
    monkeypatch.setattr(module, function, lambda *given: calls.append(1) or original(*given))
    layer, b, shift = nfnet.NeuroFuzzySolver(preconditioner=name), normal(900), scipy.sparse.eye_array(900)

    def work_for(A):
        calls.clear()
        assert error(layer(A, b), by_svd(A, b)) < 1e-9
        return len(calls)

    first = work_for(laplacian(30) + 0.01 * shift)
    assert first > 0 and work_for(2 * laplacian(30) + 0.03 * shift) == 0
    assert (work_for(laplacian(30, seed=1) + 0.01 * shift) > 0) == (
        name == "multilevel"
    )  # other links are strong
    assert (
        work_for(
            laplacian(30) + shift + scipy.sparse.diags_array([0.1, 0.1], offsets=[-5, 5], shape=shift.shape)
        )
        > 0
    )
    calls.clear()
    batch = torch.stack([torch.from_numpy((k * laplacian(30) + 0.01 * shift).toarray()) for k in (1, 2, 3)])
    nfnet.solve(as_layout(batch, "csr"), normal(3, 900), preconditioner=name)
    assert len(calls) == first
