"""A robot drives through a town, and some of its loop closures are false. Trust finds them, with error bars.

Headings are taken as known, so each edge is two linear equations: the move from one pose to another.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from matplotlib.collections import LineCollection
from matplotlib.patches import Circle

import nfnet

NOISE, BLOCK, TOWN = 0.05, 10, 4  # metres for each edge; metres between crossings; blocks a side


def drive(blocks, random):
    """A pose for each metre. At a crossing the robot takes any street but the one that it came by."""
    poses, last = [np.zeros(2)], np.zeros(2)
    for _ in range(blocks):
        ways = [way for way in np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) if (way != -last).any()]
        last = random.choice(
            [way for way in ways if abs(poses[-1] / BLOCK + way - TOWN / 2).max() <= TOWN / 2]
        )
        poses += [poses[-1] + metres * last for metres in range(1, BLOCK + 1)]
    return np.array(poses)


def survey(poses, random):
    """The edges, what each measured, and which are false. The first len(poses) - 1 are odometry."""
    same = np.argwhere(np.triu((poses[:, None] == poses).all(2), 2))
    closures = same[random.random(len(same)) < 0.15]
    wrong = random.choice(len(poses), (len(closures) // 4, 2), replace=False)
    edges = np.concatenate([np.arange(len(poses) - 1)[:, None] + [0, 1], closures, wrong])
    false = np.arange(len(edges)) >= len(edges) - len(wrong)
    moves = (poses[edges[:, 1]] - poses[edges[:, 0]]) * ~false[:, None]
    return edges, moves + NOISE * random.standard_normal(moves.shape), false


def system(edges, moves, count):
    """The unknowns are x and y of each pose but the first, which is the origin."""
    signs, rows = np.tile([-1.0, 1.0], len(edges)), np.arange(len(edges)).repeat(2)
    incidence = scipy.sparse.csr_array((signs, (rows, edges.ravel())), shape=(len(edges), count))
    return scipy.sparse.kron(incidence[:, 1:], scipy.sparse.eye_array(2), "csr"), moves.ravel()


def as_poses(values):
    return np.vstack([np.zeros(2), values.numpy().reshape(-1, 2)])


def draw(poses, found, edges, trust, errors, path):
    figure, (before, after) = plt.subplots(
        1, 2, figsize=(10, 5.9), layout="constrained", sharex=True, sharey=True
    )
    for panel, name in ((before, "least squares"), (after, "trust")):
        panel.plot(*poses.T, color="0.85", lw=5, label="the streets")
        panel.plot(*found[name].T, color="C0", lw=0.9, label="the estimate")
        panel.set(title=name.capitalize(), xlabel="m", aspect="equal")
    cut = found["trust"][edges[trust < 0.01]]
    after.add_collection(
        LineCollection(cut, colors="C3", lw=0.4, alpha=0.6, zorder=1, label="distrusted closures")
    )
    for k in range(BLOCK // 2, len(poses), 3 * BLOCK):  # a circle of 2.45 standard errors holds 95%
        label = "95% regions" if k < BLOCK else None
        after.add_patch(
            Circle(found["trust"][k], 2.45 * errors[k].mean(), fill=False, color="k", zorder=3, label=label)
        )
    figure.legend(*after.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="pose_graph.png", help="the picture")
    options, random = parser.parse_args(argv), np.random.default_rng(0)
    poses = drive(60 if options.small else 120, random)
    edges, moves, false = survey(poses, random)
    (A, b), edge = system(edges, moves, len(poses)), np.arange(len(edges)).repeat(2)

    known = nfnet.Trust(trusted=edge < len(poses) - 1, groups=edge)
    solution = nfnet.solve(A, b, robust=known, statistics=True)

    found = {
        "least squares": as_poses(nfnet.solve(A, b).x),
        "trust": as_poses(solution.x),
        "told the false closures": as_poses(nfnet.solve(A, b, weights=1.0 * ~false[edge]).x),
    }
    misses = {name: np.linalg.norm(each - poses, axis=1).mean() for name, each in found.items()}
    trust, errors = solution.trust.numpy()[::2], as_poses(solution.statistics.standard_errors)
    covered = (abs(found["trust"] - poses) <= 1.96 * errors)[1:].mean()
    print(
        f"{len(poses)} poses and {len(edges) - len(poses) + 1} closures, of which {false.sum()} are false.\n"
    )
    for name, miss in misses.items():
        print(f"{name:24}{miss:7.2f} m off, on average")
    cut = trust < 0.01
    print(f"\nDistrusted: {cut[false].sum()} false closures, and {cut[~false].sum()} true ones.")
    print(f"The noise is put at {solution.statistics.noise:.4f} m, and is {NOISE} m.")
    print(f"The 95% intervals hold {covered:.0%} of the true coordinates. Wrote {options.out}")
    draw(poses, found, edges, trust, errors, options.out)
    return misses, covered


if __name__ == "__main__":
    main()
