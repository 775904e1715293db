"""Graphs at the edge of what the searches can do. Each needs one of their safeguards."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import nfnet
from nfnet import Trust

sys.path.insert(0, str(Path(__file__).parents[4] / "scripts"))
from benchmarks import scenes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Sparse")


def planted(kind, share, random, shrink=10):
    """One of the benchmark's generated graphs, made smaller, with this share of false closures."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("NFNET_DATA", raising=False)
        edges, x = next((edges, x) for name, edges, x in scenes.graph_kinds(shrink) if kind in name)
    return scenes.graph(edges, x, round(share * len(edges)), random)


def solve(graph, trusted, grouped):
    """Return the first coordinate's error over that of the good edges' fit, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        if grouped:
            A = scipy.sparse.csr_array(scipy.sparse.kron(graph.A, scipy.sparse.eye_array(2)))
            known = Trust(trusted=trusted.repeat(2), groups=np.arange(graph.b.size) // 2)
            x = nfnet.solve(A, graph.b.ravel(), robust=known).x.numpy()[::2]
        else:
            x = nfnet.solve(graph.A, graph.b[:, 0], robust=Trust(trusted=trusted)).x.numpy()
    best = graph.fit(graph.good + 1e-9)[:, 0]
    warned = any("too few others tell" in str(each.message) for each in caught)
    return np.linalg.norm(x - graph.x[:, 0]) / np.linalg.norm(best - graph.x[:, 0]), warned


def with_gaps(kind, seed, share, heavy_tails=False, slips=0):
    """A twelfth of the odometry is not trusted, and `slips` of those steps are false."""
    random = np.random.default_rng(seed)
    graph = planted(kind, share, random)
    if heavy_tails:
        graph.b[:] += 0.01 * random.standard_t(3, graph.b.shape)
    trusted = graph.odometry.copy()
    gaps = random.choice(np.arange(1, len(graph.x)), len(graph.x) // 12, replace=False)
    trusted[gaps] = False
    graph.b[gaps[:slips]] += 3 * random.standard_normal((slips, 2))
    graph.good[gaps[:slips]] = False
    return graph, trusted


@pytest.mark.parametrize("seed", [3, 5])
def test_a_growing_fit_keeps_out_closures_that_agree_by_chance(seed):
    graph = planted("city", 0.2, np.random.default_rng(seed))
    x = nfnet.solve(graph.A, graph.b, robust=Trust(trusted=graph.odometry)).x
    assert graph.miss(x) < 1.5 * graph.miss(graph.fit(graph.good * 1.0))


@pytest.mark.parametrize("seed", [1, 5])
def test_a_quarter_of_false_closures_do_not_fold_a_lawn_with_gaps(seed):
    excess, _ = solve(*with_gaps("lawn", seed, 0.25), grouped=False)
    assert excess < 1.5


def test_a_lawn_with_slips_in_its_odometry_is_joined_by_its_certain_edges_first():
    excess, _ = solve(*with_gaps("lawn", 6, 0.1, heavy_tails=True, slips=4), grouped=True)
    assert excess < 1.5


def test_a_well_attested_map_gives_no_warning():
    excess, warned = solve(*with_gaps("lawn", 4, 0.1), grouped=False)
    assert excess < 1.5 and not warned


@pytest.mark.parametrize(("seed", "share", "heavy_tails"), [(3, 0.25, False), (6, 0.1, True)])
def test_slips_that_few_closures_cannot_place_give_a_warning(seed, share, heavy_tails):
    excess, warned = solve(*with_gaps("laps", seed, share, heavy_tails, slips=4), grouped=True)
    assert excess < 10 and warned


def test_nodes_that_are_numbered_at_random_are_not_taken_for_a_path():
    random = np.random.default_rng(1)
    x = np.array([(i, j if i % 2 else 19 - j) for i in range(20) for j in range(20)], float)
    graph = scenes.graph(scenes.with_closures(x, 1.5, 0.5, random), x, 80, random)
    order = random.permutation(400)
    graph = graph._replace(A=graph.A[:, order], x=x[order])
    excess, _ = solve(graph, graph.odometry & (random.random(len(graph.b)) < 0.8), grouped=True)
    assert excess < 1.5


def test_a_clean_graph_with_few_spare_edges_keeps_them_all():
    graph = planted("city", 0, np.random.default_rng(0), shrink=3)
    assert (nfnet.solve(graph.A, graph.b, robust=True).trust < 0.5).double().mean() < 0.002


def straight_run(poses, closures, false):
    edges = np.array([(i, i + 1) for i in range(poses - 1)] + [(i, i + 2) for i in range(closures)])
    x = np.column_stack([np.arange(poses), np.arange(poses)]) * 1.0
    return scenes.graph(edges, x, false, np.random.default_rng(0))


def test_a_long_tail_that_nothing_checks_is_not_taken_for_data_without_noise():
    graph = straight_run(300, 40, 0)
    graph.b[-20] += 5
    x = nfnet.solve(graph.A, graph.b[:, 0], robust=Trust(trusted=graph.odometry)).x.numpy()
    assert abs(x - graph.x[:, 0]).max() < 1


def test_exact_data_on_a_long_chain_are_all_trusted():
    graph = straight_run(3000, 2998, 0)
    assert nfnet.solve(graph.A, graph.A @ graph.x[:, 0], robust=True).trust.min() > 0.5


def test_most_closures_may_be_false_if_the_odometry_is_trusted():
    graph = straight_run(200, 30, 50)
    x = nfnet.solve(graph.A, graph.b[:, 0], robust=Trust(trusted=graph.odometry)).x.numpy()
    assert abs(x - graph.x[:, 0]).max() < 1
