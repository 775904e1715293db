"""Pose graphs and point matches with known answers, for the sections on uncertainty."""

import gzip
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial

NOISE = 0.02


class Graph(NamedTuple):
    """Equations x_j - x_i for each edge, and a first one that fixes the first pose. x has two columns."""

    A: Any
    b: np.ndarray
    x: np.ndarray
    good: np.ndarray
    odometry: np.ndarray

    def fit(self, weights: np.ndarray) -> np.ndarray:
        weighted = self.A.T * weights
        factor = scipy.sparse.linalg.splu(
            (weighted @ self.A).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        return factor.solve(weighted @ self.b)

    def miss(self, x: Any) -> float:
        return float(np.linalg.norm(np.asarray(x) - self.x))


def walk(count: int, random: np.random.Generator) -> np.ndarray:
    """Unit steps along the streets of a city, with a turn now and then."""
    turns = np.cumsum(random.choice([0, 1, -1], count, p=[0.7, 0.15, 0.15])) * np.pi / 2
    return np.cumsum(np.column_stack([np.cos(turns), np.sin(turns)]), 0).round()


def graph(edges: np.ndarray, x: np.ndarray, false: int, random: np.random.Generator) -> Graph:
    """A false closure joins two random poses, and says that they coincide."""
    wrong = np.stack([random.choice(len(x), 2, replace=False) for _ in range(false + 1)])[1:]
    pairs, count = np.concatenate([edges, wrong]), len(edges) + false
    places = np.r_[0, np.repeat(np.arange(1, count + 1), 2)], np.r_[0, pairs.ravel()]
    A = scipy.sparse.csr_array((np.r_[1.0, np.tile([-1.0, 1.0], count)], places), shape=(count + 1, len(x)))
    good = np.arange(count + 1) <= len(edges)
    b = (A @ x) * good[:, None] + NOISE * random.standard_normal((count + 1, 2))
    return Graph(A, b, x, good, good & np.r_[True, abs(pairs[:, 0] - pairs[:, 1]) == 1])


def with_closures(x: np.ndarray, reach: float, share: float, random: np.random.Generator) -> np.ndarray:
    """Odometry, and a share of the pairs of poses that lie within reach of each other."""
    near = scipy.spatial.KDTree(x).query_pairs(reach, output_type="ndarray")
    near = near[(near[:, 1] - near[:, 0] > 5) & (random.random(len(near)) < share)]
    return np.concatenate([np.column_stack([np.arange(len(x) - 1), np.arange(1, len(x))]), near])


def graph_kinds(shrink: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each kind's name, edges and planted positions."""
    random = np.random.default_rng(0)
    for name in ("manhattan", "intel") if (folder := os.environ.get("NFNET_DATA")) else ():
        with gzip.open(Path(folder, "pose_graphs", f"{name}.g2o.gz"), "rt") as file:
            rows = [line.split() for line in file]
        edges = np.array([row[1:3] for row in rows if row[0].startswith("EDGE")], int)
        moves = np.array([row[3:6] for row in rows if row[0].startswith("EDGE")], float)
        forward, left, turn = moves[edges[:, 1] - edges[:, 0] == 1].T
        path = np.cumsum((forward + 1j * left) * np.exp(1j * (np.cumsum(turn) - turn)))
        yield name, edges, np.column_stack([np.r_[0, path.real], np.r_[0, path.imag]])
    x = walk(10_000 // shrink, random)
    yield "city walk", with_closures(x, 0.5, 0.7, random), x
    t = np.linspace(0, 12 * np.pi, 3_000 // shrink)
    x = 300 / shrink * np.column_stack([np.cos(t), np.sin(2 * t) / 2]) / 4
    yield "laps, few closures", with_closures(x, 0.6, 0.05, random), x
    side = round((4_900 // shrink) ** 0.5)
    x = np.array([(i, j if i % 2 else side - 1 - j) for i in range(side) for j in range(side)], float)
    yield "mown lawn", with_closures(x, 1.1, 0.5, random), x


class Matches(NamedTuple):
    """Points of a 640×480 image and their matches, with a noise of one pixel, as equations for the map."""

    source: np.ndarray
    target: np.ndarray
    H: np.ndarray
    unknowns: int

    def system(self) -> tuple[np.ndarray, np.ndarray]:
        points = np.column_stack([self.source, np.ones(len(self.source))])
        A = np.zeros((len(points), 2, 8))
        A[:, 0, :3], A[:, 1, 3:6], A[..., 6:] = points, points, -self.target[..., None] * self.source[:, None]
        return A.reshape(-1, 8)[:, : self.unknowns], self.target.ravel()

    def miss(self, found: Any) -> float:
        """The mean distance in pixels between the points as the true map and as this one take them."""
        if found is None:
            return np.inf
        H = np.r_[np.ravel(found)[:8], np.zeros(8)][:8]
        return float(
            np.linalg.norm(mapped(np.r_[H, 1], self.source) - mapped(self.H, self.source), axis=1).mean()
        )


def mapped(H: np.ndarray, points: np.ndarray) -> np.ndarray:
    images = np.column_stack([points, np.ones(len(points))]) @ H.reshape(3, 3).T
    return images[:, :2] / images[:, 2:]


def matches(unknowns: int, wrong: float, seed: int, count: int = 200) -> Matches:
    """Of an affine map, which has 6 unknowns, or of a homography, which has 8."""
    random = np.random.default_rng([seed, unknowns])
    sizes = np.array([0.15, 0.15, 40, 0.15, 0.15, 40, 2e-4, 2e-4, 0]) * (np.arange(9) < unknowns)
    H = np.eye(3).ravel() + sizes * random.standard_normal(9)
    source, stray = random.random((2, count, 2)) * [640, 480]
    target = mapped(H, source) + random.standard_normal((count, 2))
    bad = random.permutation(count) < wrong * count
    return Matches(source, np.where(bad[:, None], stray, target), H, unknowns)


def other_problems(random: np.random.Generator) -> Iterator[tuple[str, Any, Any, Any, Any, dict[str, Any]]]:
    """Kinds that had no part in the design of trust: each one's name, A, x, b, good rows and knowledge."""

    def spoiled(name: str, A: Any, share: float, sizes: tuple[float, float], **known: Any) -> Any:
        x, labels = 10 * random.standard_normal(A.shape[1]), known.get("groups", np.arange(A.shape[0]))
        good = (random.random(A.shape[0]) > share)[labels]
        wrong = random.uniform(*sizes, len(good)) * random.choice([-1, 1], len(good))
        return name, A, x, A @ x + random.standard_normal(len(good)) + wrong * ~good, good, known

    pairs = np.stack([random.choice(300, 2, replace=False) for _ in range(3000)])
    yield spoiled(
        "ranking from pairs, 10% off by 4 to 10σ",
        graph(pairs, np.zeros((300, 2)), 0, random).A[1:, 1:],
        0.1,
        (4, 10),
    )
    line, eye = (
        scipy.sparse.eye_array(39, 40, k=1) - scipy.sparse.eye_array(39, 40),
        scipy.sparse.eye_array(40),
    )
    slopes = scipy.sparse.vstack([scipy.sparse.kron(eye, line), scipy.sparse.kron(line, eye)]).tocsr()[:, 1:]
    yield spoiled("a surface from its slopes, 3% off by 20 to 100σ", slopes, 0.03, (20, 100))
    rays = scipy.sparse.random_array((2400, 400), density=0.03, rng=random).tocsr()
    yield spoiled("ray sums, 20% off by 5 to 50σ", rays, 0.2, (5, 50))
    cloud = np.kron(np.c_[5 * random.standard_normal((150, 3)), np.ones(150)], np.eye(3))
    yield spoiled("a 3-D affine map, 60% wrong", cloud, 0.6, (0, 100), groups=np.arange(450) // 3, noise=1.0)
