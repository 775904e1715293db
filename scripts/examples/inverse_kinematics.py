"""Many 7-joint arms reach for moving targets, through the singular pose in which the elbow is straight.

Each control step solves one batch of 6 × 7 systems, J dq = error, each with a damping of its own.
Then the same arms get joint limits, which the solve takes as bounds on dq.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch

import nfnet

LINKS = (0.34, 0, 0.4, 0, 0.4, 0, 0.126)  # metres; the joints twist and bend in turn, like a human arm's
TURNS = torch.tensor([[[0, -1, 0], [1, 0, 0], [0, 0, 0]], [[0, 0, 1], [0, 0, 0], [-1, 0, 0]]]).double()
OVERREACH = 0.02  # metres by which a target leaves the workspace, half way along its path
LIMITS = torch.tensor(
    [0.6, 1.0, 0.6, 2.0, 0.6, 1.2, 0.6]
).double()  # radians either way; the shoulder's binds


def forward(q):
    """The positions of the joints and the hand, the hand's rotation, and the Jacobian."""
    rotation = torch.eye(3, dtype=q.dtype).expand(len(q), 3, 3)
    points, axes = [q.new_zeros(len(q), 3)], []
    for j, link in enumerate(LINKS):
        K, angle = TURNS[j % 2], q[:, j, None, None]
        rotation = rotation + rotation @ (angle.sin() * K + (1 - angle.cos()) * K @ K)
        axes.append(rotation[..., 2 - j % 2])
        points.append(points[-1] + link * rotation[..., 2])
    points, axes = torch.stack(points, 1), torch.stack(axes, 1)
    J = torch.cat([torch.linalg.cross(axes, points[:, -1:] - points[:, :-1]), axes], 2).mT
    return points, rotation, J


def paths(arms, steps):
    """Starting poses, and targets that straighten the elbow, go a little further, and come back."""
    start = torch.tensor([0, 0.5, 0, 1.3, 0, 0.7, 0]).double() + 0.15 * torch.randn(arms, 7).double()
    start = start.clamp(-LIMITS, LIMITS)
    targets = []
    for t in torch.linspace(0, 1, steps + 1).double()[1:]:
        q = start.clone()
        q[:, 1] += 0.5 * t
        q[:, 3] *= (2 * t - 1).abs()
        points, rotation, _ = forward(q)
        outward = torch.nn.functional.normalize(points[:, 5] - points[:, 1], dim=1)
        targets.append((points[:, -1] + OVERREACH * torch.exp(-(((t - 0.5) / 0.1) ** 2)) * outward, rotation))
    return start, targets


def damping(error):
    """damp² stands in for the curvature that J leaves out: at a straight elbow, 0.2 m times the error."""
    return (0.2 * error.norm(dim=1) + 1e-4).sqrt()


def damped_by_hand(J, error, _):
    gram = J @ J.mT + damping(error)[:, None, None] ** 2 * torch.eye(6)
    return (J.mT @ torch.linalg.solve(gram, error[..., None]))[..., 0]


METHODS = {
    "pseudo-inverse": lambda J, error, _: (torch.linalg.pinv(J) @ error[..., None])[..., 0],
    "truncated SVD": lambda J, error, _: (torch.linalg.pinv(J, atol=0.05) @ error[..., None])[..., 0],
    "damped, by hand": damped_by_hand,
    "damped, nfnet": lambda J, error, _: nfnet.solve(J, error, damp=damping(error)).x,
}


def clipped(J, error, q):
    return nfnet.solve(J, error, damp=damping(error)).x.clamp(-LIMITS - q, LIMITS - q)


def bounded(J, error, q):
    return nfnet.solve(J, error, damp=damping(error), bounds=(-LIMITS - q, LIMITS - q)).x


WITHIN_LIMITS = {"limits, clipped": clipped, "limits as bounds": bounded}


def track(method, q, targets):
    """The joints' angles and the hands' distances from their targets after each step, and a solve's time."""
    angles, misses, seconds = [q], [], []
    points, rotation, J = forward(q)
    for position, aim in targets:
        error = torch.cat([position - points[:, -1], torch.linalg.cross(rotation, aim, dim=1).sum(2) / 2], 1)
        began = time.perf_counter()
        q = q + method(J, error, q)
        seconds.append(time.perf_counter() - began)
        points, rotation, J = forward(q)
        angles.append(q)
        misses.append((position - points[:, -1]).norm(dim=1))
    return torch.stack(angles), torch.stack(misses), torch.tensor(seconds).median()


def draw(runs, targets, path):
    figure, (arm, speed, miss, limits) = plt.subplots(1, 4, figsize=(14, 3.6), layout="constrained")
    angles = runs["damped, nfnet"][0][:, 0]
    for t, shade in ((0, "0.78"), (len(angles) - 1, "0.55"), (len(angles) // 2, "C0")):
        arm.plot(*forward(angles[t, None])[0][0, :, ::2].T, "o-", color=shade, lw=3, label=f"step {t}")
    arm.plot(*torch.stack([position[0, ::2] for position, _ in targets]).T, "k:", label="target")
    arm.set(title="One arm, from the side", xlabel="x (m)", ylabel="z (m)", aspect="equal", xlim=(-0.1, 1.3))
    arm.legend(frameon=False, loc="lower right")
    for name, color in (("pseudo-inverse", "C3"), ("truncated SVD", "C1"), ("damped, nfnet", "C0")):
        angles, misses, _ = runs[name]
        speed.semilogy(angles.diff(dim=0).abs().amax((1, 2)), color=color, label=name)
        miss.semilogy(1000 * misses.amax(1), color=color)
    speed.set(title="Largest joint move of any arm", xlabel="step", ylabel="radians")
    miss.set(title="Largest miss of any arm", xlabel="step", ylabel="mm")
    for name, color in zip(WITHIN_LIMITS, ("C4", "C2"), strict=True):
        limits.plot(1000 * runs[name][1].mean(1), color=color, label=name)
    limits.set(title="Mean miss with joint limits", xlabel="step", ylabel="mm")
    limits.legend(frameon=False)
    figure.legend(handles=speed.lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=90)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run")
    parser.add_argument("--out", default="inverse_kinematics.png", help="the picture")
    options = parser.parse_args(argv)
    torch.manual_seed(0)
    arms, steps = (8, 60) if options.small else (1000, 200)
    start, targets = paths(arms, steps)
    runs = {name: track(method, start, targets) for name, method in (METHODS | WITHIN_LIMITS).items()}

    print(f"{arms} arms, {steps} steps. Each target leaves the workspace by {1000 * OVERREACH:.0f} mm.\n")
    print(f"{'':17}{'largest move':>16}{'largest miss':>15}{'mean miss':>14}{'a solve':>12}")
    for name, (angles, misses, seconds) in runs.items():
        print(
            f"{name:17}{angles.diff(dim=0).abs().max():12.3f} rad{1000 * misses.max():12.1f} mm"
            f"{1000 * misses.mean():11.2f} mm{1000 * seconds:9.2f} ms"
        )
    gap = (runs["damped, nfnet"][0] - runs["damped, by hand"][0]).abs().max()
    print(f"\nThe two damped methods differ by at most {gap:.1e} rad. Wrote {options.out}")
    draw(runs, targets, options.out)
    return runs


if __name__ == "__main__":
    main()
