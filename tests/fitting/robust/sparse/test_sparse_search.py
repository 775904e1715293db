"""The search of a sparse system, against fits to the good equations alone."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import nfnet
from nfnet import Trust

sys.path.insert(0, str(Path(__file__).parents[4] / "scripts"))
from benchmarks import scenes

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::nfnet.ConvergenceWarning", "ignore:Sparse"
)


def lawn(side, false, seed=0):
    random = np.random.default_rng(seed)
    x = np.array([(i, j if i % 2 else side - 1 - j) for i in range(side) for j in range(side)], float)
    return scenes.graph(scenes.with_closures(x, 1.1, 0.5, random), x, false, random)


def excess(graph, x):
    return graph.miss(x) / graph.miss(graph.fit(graph.good * 1.0))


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


def test_a_graphs_trust_depends_neither_on_its_units_nor_on_a_gradient():
    graph = lawn(8, 3)
    A = torch.from_numpy(graph.A.toarray())
    b = graph.b[:, 0]
    known = Trust(trusted=graph.odometry)
    trust = nfnet.solve(graph.A, b, robust=known).trust
    assert_close(nfnet.solve(graph.A * 1e-170, b * 1e-170, robust=known).trust, trust)
    assert_close(nfnet.solve(A.requires_grad_(), b, robust=known).trust, trust)
