"""The trials that the line search makes on awkward functions of one variable."""

import math

import pytest

from nfnet.optim.line_search import CLOSE, Point, strong_wolfe


def search(function, first):
    """Return the step and the trials. The function gives the loss and its slope."""
    trials = []

    def evaluate(alpha):
        trials.append(alpha)
        return Point(alpha, *function(alpha))

    return strong_wolfe(evaluate, Point(0.0, *function(0.0)), first, 0.0, CLOSE), trials


def test_a_nearly_straight_start_does_not_send_a_trial_far_past_the_minimum():
    def hyperbola(t):
        root = math.hypot(1, t - 50)
        return root, (t - 50) / root

    step, trials = search(hyperbola, 1.0)
    assert step == pytest.approx(50, abs=1) and max(trials) <= 100


def test_the_search_reaches_a_steep_wall():
    def wall(t):
        depth = max(t - 5, 0)
        return (t - 50) ** 2 + 1e6 * depth**2, 2 * (t - 50) + 2e6 * depth

    step, _ = search(wall, 1.0)
    assert step == pytest.approx(5, abs=1e-3)


def test_a_trial_far_outside_the_domain_is_made_good_quickly():
    def barrier(t):
        return (-2 * t - math.log(1 - t), -2 + 1 / (1 - t)) if t < 1 else (math.nan, math.nan)

    step, trials = search(barrier, 7e8)
    assert step == pytest.approx(0.5, abs=0.2) and len(trials) < 15


def test_a_loss_that_falls_to_the_edge_of_its_domain_ends_there():
    step, trials = search(lambda t: (-t, -1.0) if t <= 1 else (math.nan, math.nan), 1.0)
    assert step == 1 and len(trials) < 25
