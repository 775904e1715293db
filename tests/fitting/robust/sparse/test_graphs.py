"""Pose graphs whose trusted edges leave gaps, against fits to the good edges alone."""

import gzip
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse import csgraph
from scipy.spatial.transform import Rotation

import nfnet
from nfnet import Trust
from nfnet.fitting.robust.sparse.forest import Forest, spanning
from nfnet.fitting.robust.sparse.graph import Graph

sys.path.insert(0, str(Path(__file__).parents[4] / "scripts"))
from benchmarks import scenes

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore:Sparse")


def lawn(seed, false=60):
    """A graph of 900 poses, and its odometry without 30 of the steps."""
    random = np.random.default_rng(seed)
    x = np.array([(i, j if i % 2 else 29 - j) for i in range(30) for j in range(30)], float)
    graph = scenes.graph(scenes.with_closures(x, 1.5, 0.5, random), x, false, random)
    trusted = graph.odometry.copy()
    trusted[random.choice(np.arange(1, 900), 30, replace=False)] = False
    return graph, trusted


def excess(graph, x):
    return graph.miss(x) / graph.miss(graph.fit(graph.good * 1.0))


def solve_in_groups(A, b, trusted, blocks=None):
    """One equation for each coordinate of an edge. The edge's block, if any, multiplies its equations."""
    d = b.shape[1]
    mixing = scipy.sparse.eye_array(b.size) if blocks is None else scipy.sparse.block_diag(blocks)
    rows = scipy.sparse.csr_array(mixing @ scipy.sparse.kron(A, scipy.sparse.eye_array(d)))
    known = Trust(trusted=trusted.repeat(d), groups=np.arange(b.size) // d)
    return nfnet.solve(rows, mixing @ b.ravel(), robust=known).x.numpy().reshape(-1, d)


@pytest.mark.parametrize("form", ["columns", "groups", "rotated groups", "complex", "nothing trusted"])
def test_false_closures_do_not_fold_a_map_whose_odometry_is_in_pieces(form):
    for seed in range(2):
        graph, trusted = lawn(seed, false=200)
        if form == "groups":
            x = solve_in_groups(graph.A, graph.b, trusted)
        elif form == "rotated groups":
            turns = Rotation.from_euler("z", np.arange(len(graph.b))[:, None]).as_matrix()[:, :2, :2]
            x = solve_in_groups(graph.A, graph.b, trusted, turns)
        elif form == "complex":
            z = nfnet.solve(graph.A, graph.b @ [1, 1j], robust=Trust(trusted=trusted)).x.numpy()
            x = np.column_stack([z.real, z.imag])
        elif form == "columns":
            x = nfnet.solve(graph.A, graph.b, robust=Trust(trusted=trusted)).x
        else:
            warnings.filterwarnings("ignore", ".*too few others tell")  # some pose hangs by a lone edge
            x = nfnet.solve(graph.A, graph.b, robust=True).x
        assert excess(graph, x) < 1.5


def measured_translations(path):
    """The edges of a 3-D graph, and their moves in the frame that a chordal fit of the rotations gives."""
    with gzip.open(path, "rt") as file:
        rows = np.array([line.split()[1:10] for line in file if line.startswith("EDGE")], float)
    edges = rows[:, :2].astype(int)
    count = len(edges)
    poses = edges.max() + 1

    def at(blocks, nodes):
        return scipy.sparse.bsr_array((blocks, nodes, np.arange(count + 1)), shape=(3 * count, 3 * poses))

    turns = Rotation.from_quat(rows[:, 5:]).inv().as_matrix()
    steps = at(np.tile(np.eye(3), (count, 1, 1)), edges[:, 1]) - at(turns, edges[:, 0])
    A = scipy.sparse.vstack([scipy.sparse.eye_array(3, 3 * poses), steps]).tocsr()
    fitted = scenes.Graph(A, np.eye(A.shape[0], 3), None, None, None).fit(np.ones(A.shape[0]))
    left, _, right = np.linalg.svd(fitted.reshape(poses, 3, 3))
    return edges, np.einsum("eji,ej->ei", (left @ right)[edges[:, 0]], rows[:, 2:5])


def test_a_measured_graph_with_heavy_tails_and_odometry_in_pieces(data):
    """The cubicle with 1% of false closures, since more make its factor slow."""
    edges, moves = measured_translations(data / "pose_graphs" / "cubicle.g2o.gz")
    graph = scenes.graph(edges, np.zeros((5750, 2)), len(edges) // 100, np.random.default_rng(0))
    b = np.zeros((len(graph.b), 3))
    b[1 : len(edges) + 1] = moves
    best = graph._replace(b=b).fit(graph.good * 1.0)
    x = solve_in_groups(graph.A, b, graph.odometry)
    assert np.linalg.norm((x - best).std(0)) < 0.01 * np.linalg.norm(best.std(0))


def test_a_piece_that_hangs_by_one_of_two_edges_gives_a_warning():
    """Two runs meet in one true closure and one false one, so no loop tells which is which."""
    x = np.column_stack([np.arange(200.0), np.zeros(200)])
    edges = np.array([(i, i + k) for k in (1, 2, 3) for i in range(200 - k) if i // 100 == (i + k) // 100])
    graph = scenes.graph(np.r_[edges, [(98, 101), (20, 170)]], x, 0, np.random.default_rng(0))
    graph.b[-1] = 0
    with pytest.warns(UserWarning, match="too few others tell"):
        solve_in_groups(graph.A, graph.b, graph.odometry)


def test_a_folded_fit_whose_headings_move_the_positions_gives_a_warning():
    """As in a step of Gauss-Newton, whose equations are no mere differences."""
    graph, trusted = lawn(1, false=400)
    tails = (graph.A < 0).astype(float)
    A = scipy.sparse.block_array([[graph.A, 0.01 * tails], [None, graph.A]]).tocsr()
    b = graph.b.T.ravel() + np.r_[0.01 * (tails @ graph.x[:, 1]) * graph.good, np.zeros(len(graph.b))]
    known = Trust(trusted=np.tile(trusted, 2), groups=np.tile(np.arange(len(graph.b)), 2))
    with pytest.warns(UserWarning, match="too few others tell"):
        nfnet.solve(A, b, robust=known)


def test_a_graph_whose_factor_is_too_large_gives_a_warning():
    graph, trusted = lawn(0)
    with pytest.raises(UserWarning, match="without its sparse factor"):  # which spares the slow solve
        nfnet.solve(graph.A, graph.b[:, 0], robust=Trust(trusted=trusted), max_memory=10_000)


def test_a_ranking_keeps_the_first_search_where_its_backbone_would_mislead():
    random = np.random.default_rng(0)
    pairs = np.stack([random.choice(100, 2, replace=False) for _ in range(1000)])
    graph = scenes.graph(pairs, 0.2 * random.standard_normal((100, 2)), 0, random)
    graph.good[1:] = random.random(1000) > 0.1
    graph.b[~graph.good] += 2 * random.standard_normal(((~graph.good).sum(), 2))
    assert excess(graph, nfnet.solve(graph.A, graph.b, robust=True).x) < 1.5


def test_a_groups_most_precise_coordinate_does_not_set_the_noise():
    graph, _ = lawn(0, false=0)
    b = np.column_stack([graph.b, np.zeros((len(graph.b), 2))])
    b[:, 2:] = 1e-5 * np.random.default_rng(0).standard_normal((len(b), 2))
    best = graph.fit(graph.good * 1.0)
    assert abs(solve_in_groups(graph.A, b, graph.odometry)[:, :2] - best).mean() < scenes.NOISE


def test_a_forests_sums_are_those_along_scipys_paths():
    random = np.random.default_rng(1)
    ends = np.stack([random.choice(40, 2, replace=False) for _ in range(200)])
    variances = random.random((200, 1))
    x = random.standard_normal((40, 1))
    graph = Graph(40, ends, x[ends[:, 1]] - x[ends[:, 0]], variances, np.arange(200)[:, None])
    tree = spanning(ends, np.arange(200))
    forest = Forest(graph, tree)
    lengths = scipy.sparse.csr_array((variances[tree, 0], ends[tree].T.astype(np.int32)), shape=(40, 40))
    expected = csgraph.shortest_path(lengths, directed=False)[tuple(ends.T)]
    assert len(tree) == 39 and abs(forest.misclosures).max() < 1e-12
    assert np.allclose(forest.variance(forest.ends)[:, 0], expected)
    weights = random.random(200)
    assert np.isclose(forest.load(forest.ends, weights) @ variances[tree, 0], weights @ expected)


@pytest.mark.parametrize("seed", [0, 4, 5])
def test_a_second_search_that_takes_gross_errors_for_noise_is_dropped(seed):
    """The slopes of a surface have no path of good edges for the spanning tree to follow."""
    line = scipy.sparse.eye_array(39, 40, k=1) - scipy.sparse.eye_array(39, 40)
    eye = scipy.sparse.eye_array(40)
    A = scipy.sparse.vstack([scipy.sparse.kron(eye, line), scipy.sparse.kron(line, eye)]).tocsr()[:, 1:]
    random = np.random.default_rng(seed)
    m = A.shape[0]
    bad = random.random(m) < 0.03
    b = random.standard_normal(m) + bad * random.uniform(20, 100, m) * random.choice([-1, 1], m)  # x is zero.
    with pytest.warns(UserWarning, match="too few others tell"):
        x = nfnet.solve(A, b, robust=True).x
    assert x.norm() < 3 * nfnet.solve(A, b, weights=1.0 * ~bad).x.norm()
