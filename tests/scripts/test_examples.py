"""Each example runs in its small setting, and shows what the manual says that it shows."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "scripts/examples"


@pytest.fixture
def run(tmp_path, capsys):
    """What an example measured in its small setting, once its table and its picture are seen to exist."""

    def run_small(name):
        picture = tmp_path / "picture.png"
        measured = runpy.run_path(EXAMPLES / name)["main"](["--small", "--out", str(picture)])
        assert plt.imread(picture).std() > 0.05 and len(capsys.readouterr().out.splitlines()) > 6
        return measured

    yield run_small
    plt.close("all")


def test_the_arms_jacobian_is_the_derivative_of_its_position():
    forward = runpy.run_path(EXAMPLES / "inverse_kinematics.py")["forward"]
    q = torch.linspace(0.2, 1.4, 7).double()
    expected = torch.autograd.functional.jacobian(lambda q: forward(q[None])[0][0, -1], q)
    torch.testing.assert_close(forward(q[None])[2][0, :3], expected)


def test_damped_arms_pass_the_singular_pose_calmly(run):
    runs = run("inverse_kinematics.py")
    angles, misses, _ = runs["damped, nfnet"]
    torch.testing.assert_close(angles, runs["damped, by hand"][0], rtol=0, atol=1e-6)
    assert angles[..., 3].abs().amin(0).max() < 0.1  # every elbow does come straight
    assert angles.diff(dim=0).abs().max() < runs["pseudo-inverse"][0].diff(dim=0).abs().max() / 10
    assert misses.max() < 0.03
    limits = runpy.run_path(EXAMPLES / "inverse_kinematics.py")["LIMITS"]
    angles, misses, _ = runs["limits as bounds"]
    assert abs((angles.abs() - limits).max()) < 1e-15 and misses.mean() < runs["limits, clipped"][1].mean()


def test_each_remedy_beats_both_the_blur_and_steps_that_go_on(run):
    errors = run("deblurring.py")
    remedies = "stopped at the noise", "gradient penalty", "penalty and x ≥ 0", "20 steps with rules"
    assert max(errors[name] for name in remedies) < min(errors["blurred"], errors["500 steps"])
    assert errors["penalty and x ≥ 0"] < errors["gradient penalty"]


def test_trust_unfolds_a_pose_graph_within_its_error_bars(run):
    errors, covered = run("pose_graph.py")
    assert errors["trust"] < 1.5 * errors["told the false closures"] < errors["least squares"] / 10
    assert covered > 0.7


def test_trust_finds_the_filter_that_least_squares_loses(run):
    errors = run("filter_identification.py")
    assert errors["learned trust", 0.1] < errors["least squares", 0.1] / 10
    assert errors["learned trust", 0.1] < 1.5 * errors["told the hits", 0.1]
    assert errors["learned trust", 0.0] < 1.1 * errors["least squares", 0.0]


def test_weights_learned_through_the_solve_beat_uniform_ones(run):
    scores = run("learned_smoothing.py")
    assert scores["uniform weights"] > scores["noisy"]
    assert scores["learned weights"] > scores["uniform weights"] + 1
