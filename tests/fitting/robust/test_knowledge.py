"""`Trust`, sparse systems and the signs of breakdown, against fits to the good equations alone."""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import LAYOUTS, as_layout, by_svd, error, normal
from torch.testing import assert_close

import nfnet
from nfnet import Trust
from nfnet.fitting.robust import evidence

sys.path.insert(0, str(Path(__file__).parents[3] / "scripts"))
from benchmarks import scenes

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::nfnet.ConvergenceWarning", "ignore:Sparse"
)
PAIRS = np.arange(400) // 2


def lawn(side, false, seed=0):
    random = np.random.default_rng(seed)
    x = np.array([(i, j if i % 2 else side - 1 - j) for i in range(side) for j in range(side)], float)
    return scenes.graph(scenes.with_closures(x, 1.1, 0.5, random), x, false, random)


def excess(graph, x):
    return graph.miss(x) / graph.miss(graph.fit(graph.good * 1.0))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_trusted_equations_keep_a_trust_of_one_and_groups_share_theirs(layout):
    A = normal(90, 3)
    b = 0.1 * normal(90, seed=1)
    groups = [f"match {i // 3}" for i in range(90)]
    b[[0, 4, 30]] += 1.5
    trust = nfnet.solve(
        as_layout(A, layout), b, robust=Trust(trusted=torch.arange(90) == 31, groups=groups)
    ).trust
    assert (trust.reshape(30, 3).diff() == 0).all() and trust[:6].max() < 0.01
    assert (trust[30:33] == 1).all() and trust[6:].median() > 0.9


def test_what_is_known_may_differ_between_members_and_serves_every_column():
    A = normal(2, 60, 2)
    b = normal(2, 60, 3, seed=1)
    noise = torch.tensor([1.0, 10.0])
    b[:, :5] += 12
    known = {
        "trusted": torch.arange(60) == torch.tensor([[0], [9]]),
        "groups": torch.arange(60) // torch.tensor([[1], [2]]),
    }
    together = nfnet.solve(A, b, robust=Trust(**known, noise=noise))
    for i, j in np.ndindex(2, 3):
        own = Trust(**{name: value[i] for name, value in known.items()}, noise=noise[i])
        assert_close(together.trust[i, :, j], nfnet.solve(A[i], b[i, :, j], robust=own).trust)
    assert together.trust[0, 1:5].max() < 0.01 < 0.5 < together.trust[1, :5].min()


@pytest.mark.parametrize("unknowns", [6, 8])
@pytest.mark.parametrize(("wrong", "dtype"), [(0.65, np.float32), (0.8, np.float64)])
def test_a_map_is_found_although_most_matches_are_wrong(unknowns, wrong, dtype):
    for seed in range(100, 105):
        matches = scenes.matches(unknowns, wrong, seed)
        A, b = (each.astype(dtype) for each in matches.system())
        assert matches.miss(nfnet.solve(A, b, robust=Trust(groups=PAIRS, noise=1.0)).x.numpy()) < 1.5


def test_a_few_trusted_equations_outvote_a_bad_majority():
    A = normal(200, 3)
    b = 0.1 * normal(200, seed=1)
    b[70:] += A[70:].sum(1)
    with pytest.warns(UserWarning, match="too few"):
        assert nfnet.solve(A, b, robust=Trust(trusted=torch.arange(200) < 15)).x.norm() < 0.1


@pytest.mark.parametrize("layout", ["scipy", "dense", "float32", "unanchored"])
def test_a_clean_graph_costs_little_and_false_closures_are_cut(layout):
    ratios = []
    for false in (0, 0, 20, 20, 20):
        graph = lawn(18, false, seed=len(ratios))
        A = {"dense": graph.A.toarray(), "float32": graph.A.astype(np.float32)}.get(layout, graph.A)
        weights = (np.arange(len(graph.b)) >= (layout == "unanchored")) * 1.0
        x = nfnet.solve(
            A, graph.b, weights=weights, robust=Trust(trusted=graph.odometry) if false else True
        ).x.numpy()
        ratios.append(excess(graph, x - x[0] + graph.b[0]))
    assert max(ratios[:2]) < 1.2 and np.median(ratios[2:]) < 1.5


def test_the_public_pose_graphs(data, monkeypatch):
    monkeypatch.setenv("NFNET_DATA", str(data))
    for _, edges, x in list(scenes.graph_kinds(10))[:2]:
        clean, *spoiled = (
            scenes.graph(edges, x, false, np.random.default_rng(seed))
            for seed, false in enumerate((0, 100, 100, 100))
        )
        assert excess(clean, nfnet.solve(clean.A, clean.b, robust=True).x) < 1.2
        found = (nfnet.solve(each.A, each.b, robust=Trust(trusted=each.odometry)).x for each in spoiled)
        assert np.median(list(map(excess, spoiled, found))) < 1.5
        with pytest.warns(UserWarning, match="too few others tell"):
            solution = nfnet.solve(spoiled[0].A, spoiled[0].b, robust=True)
        assert abs(solution.x).max() < 10 * abs(x).max()


def test_the_edges_of_a_loop_share_the_blame_and_none_is_cut():
    edges = np.array([(i, i + 1) for i in range(39)] + [(i, i + 2) for i in range(28)] + [(29, 39)])
    graph = scenes.graph(edges, np.zeros((40, 2)), 0, np.random.default_rng(0))
    graph.b[35] += 50
    with pytest.warns(UserWarning, match="too few others tell"):
        solution = nfnet.solve(graph.A, graph.b, robust=True, statistics=True)
    assert solution.x[:30].abs().max() < 0.2 and solution.x.abs().max() < 50 and (solution.trust > 0).all()


def test_a_graphs_gradients_are_those_of_the_whole():
    graph = lawn(5, 2)
    entries = graph.A.tocoo()
    known = Trust(trusted=graph.odometry)

    def solve(values, b):
        A = torch.sparse_coo_tensor(np.stack(entries.coords), values, entries.shape, check_invariants=True)
        return nfnet.solve(A, b, robust=known).x

    inputs = [torch.tensor(each, requires_grad=True) for each in (entries.data, graph.b[:, 0])]
    assert torch.autograd.gradcheck(solve, inputs, eps=1e-8, atol=1e-4, fast_mode=True)
    layer = pickle.loads(pickle.dumps(nfnet.NeuroFuzzySolver(robust=known)))
    layer(graph.A, graph.b[:, 0]).sum().backward()
    assert layer.trust_network.c.grad.any()


def test_a_regularizers_rows_are_trusted_so_that_spikes_leave_a_smooth_signal():
    t = torch.linspace(0, 6, 300).double()
    b = t.sin() + 0.05 * normal(300) + 3 * (normal(300, seed=1) > 1.3)
    L = scipy.sparse.csr_array(30 * np.diff(np.eye(300), 2, axis=0))
    solution = nfnet.solve(scipy.sparse.eye_array(300), b, regularizer=L, robust=Trust(noise=0.05))
    assert solution.trust.shape == (300,) and error(solution.x, t.sin()) < 0.04


def test_the_only_rows_that_fix_the_slope_are_kept():
    x = torch.cat([torch.zeros(60), 1 + normal(40).abs()])
    A = torch.stack([torch.ones(100), x], 1)
    b = 3 * x + 0.1 * normal(100, seed=1) * (x > 0)
    with pytest.warns(UserWarning, match="left some unknowns free"):
        assert (
            error(nfnet.solve(A, b + 40 * (torch.arange(100) > 96), robust=True).x, by_svd(A[:97], b[:97]))
            < 2e-3
        )


def test_other_breakdowns_are_announced():
    A = torch.cat([torch.ones(200, 1), normal(200, 2)], 1)
    with pytest.warns(UserWarning, match="fit exactly"):
        nfnet.solve(A, (normal(200, seed=1) > 0.5).double(), robust=True)
    with pytest.warns(UserWarning, match="check the noise"):
        nfnet.solve(A, normal(200, seed=1), robust=Trust(noise=0.05))
    with pytest.warns(UserWarning, match="a minority"):
        nfnet.solve(*scenes.matches(8, 0.5, 100).system(), robust=True)


def test_many_rows_repeat_their_steps_for_the_same_gradients(monkeypatch):
    found = []
    for many in (10**9, 1):
        monkeypatch.setattr(evidence, "_CHECKPOINT_FROM", many)
        A = normal(50, 3).requires_grad_()
        layer = nfnet.NeuroFuzzySolver(robust=True)
        found.append(torch.autograd.grad(layer(A, normal(50, seed=1)).sum(), [A, layer.trust_network.c]))
    assert_close(*found)


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"trusted": [0, 1]}, "not indices"),
        ({"trusted": [True] * 4}, r"shape \(..., 9\)"),
        ({"groups": range(8)}, r"shape \(..., 9\)"),
        ({"groups": [np.nan] * 9}, "NaN"),
        ({"noise": 0}, "above 0"),
        ({"noise": [1.0] * 9}, "give weights"),
        ({"network": "rules.json"}, "by name"),
    ],
)
def test_bad_knowledge_is_refused(known, words):
    with pytest.raises(nfnet.InputError, match=words):
        nfnet.solve(normal(9, 2), normal(9), robust=Trust(**known))


def test_few_large_groups_and_a_noise_that_is_far_off():
    A = normal(200, 3)
    b = 0.1 * normal(200, seed=1) + 5 * (torch.arange(200) == 0)
    for seed in range(5):
        clean = 0.1 * normal(200, seed=seed + 2)
        trust = nfnet.solve(A, b + clean, robust=Trust(groups=torch.arange(200) % 5)).trust
        assert trust[0] < 0.01 and trust[1:5].median() > 0.9
    with pytest.warns(UserWarning, match="too few"):
        nfnet.solve(A, 100 * normal(200, seed=1), robust=Trust(noise=0.1))
    with pytest.warns(UserWarning, match="far worse|left some unknowns free"):
        nfnet.solve(
            A,
            b + 500 * (torch.arange(200) % 10 == 0),
            robust=Trust(groups=torch.arange(200) // 10, noise=0.1),
        )


def test_a_graphs_trust_depends_neither_on_its_units_nor_on_a_gradient():
    graph = lawn(8, 3)
    A = torch.from_numpy(graph.A.toarray())
    b = graph.b[:, 0]
    known = Trust(trusted=graph.odometry)
    trust = nfnet.solve(graph.A, b, robust=known).trust
    assert_close(nfnet.solve(graph.A * 1e-170, b * 1e-170, robust=known).trust, trust)
    assert_close(nfnet.solve(A.requires_grad_(), b, robust=known).trust, trust)


@pytest.mark.parametrize("seed", range(4))
def test_two_rows_of_a_category_that_disagree_warn_unless_one_is_trusted(seed):
    A = torch.cat([normal(60, 2, seed=seed), (torch.arange(60) < 2).double()[:, None]], 1)
    b = A @ torch.tensor([1.0, 2.0, 50.0]).double() + 0.1 * normal(60, seed=seed + 4)
    b[0] = 0
    with pytest.warns(UserWarning, match="too few others tell|left some unknowns free|minority"):
        nfnet.solve(A, b, robust=True)
    with warnings.catch_warnings(action="error"):
        x = nfnet.solve(A, b, robust=nfnet.Trust(trusted=torch.arange(60) == 1)).x
    assert abs(x[2] - 50) < 0.5
