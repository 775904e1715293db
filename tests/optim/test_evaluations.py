"""Losses on which one of the optimizer's safeguards saves many evaluations."""

from functools import partial

import torch
from systems import normal
from torch.nn.functional import pad

from nfnet import FuzzyPolakRibiere
from nfnet.optim import StopReason

GRID = torch.arange(1, 11).double() / 11


def minimize(function, start, **options):
    """Return the reason, which is None after 300 steps, and the number of evaluations."""
    x = start.clone().requires_grad_()
    optimizer = FuzzyPolakRibiere([x], **options)
    losses = []

    def closure():
        losses.append(function(x))
        losses[-1].backward()
        return losses[-1]

    for _ in range(300):
        optimizer.step(closure)
        if optimizer.reason:
            break
    return optimizer.reason, len(losses)


def evaluations(function, starts, tol):
    """Return the total over several starts, which evens out the luck of a single run."""
    runs = [minimize(function, start, tol=tol) for start in starts]
    assert all(reason is StopReason.CONVERGED for reason, _ in runs)
    return sum(count for _, count in runs)


def boundary_value(x):
    """This and the next two are from Moré, Garbow and Hillstrom (1981)."""
    ends = pad(x, (1, 1))
    return (2 * x - ends[:-2] - ends[2:] + (x + GRID + 1) ** 3 / 242).square().sum()


def broyden_tridiagonal(x):
    ends = pad(x, (1, 1))
    return ((3 - 2 * x) * x - ends[:-2] - 2 * ends[2:] + 1).square().sum()


def penalty(x):
    return 1e-5 * (x - 1).square().sum() + (x @ x - 0.25) ** 2


def test_a_nearly_quadratic_loss_keeps_its_conjugacy_past_n_steps():
    starts = [GRID * (GRID - 1) + 0.01 * seed * normal(10, seed=seed) for seed in range(3)]
    assert evaluations(boundary_value, starts, tol=1e-5) < 350


def test_a_loss_that_is_roughly_a_parabola_along_each_step_takes_few_trials():
    starts = [-1 + 0.02 * seed * normal(30, seed=seed) for seed in range(3)]
    assert evaluations(broyden_tridiagonal, starts, tol=1e-4) < 200


def test_in_a_curved_valley_lost_conjugacy_brings_a_restart():
    starts = [11 * GRID + 0.1 * seed * normal(10, seed=seed) for seed in range(3)]
    assert evaluations(penalty, starts, tol=1e-6) < 1150


def test_the_weights_follow_a_hessian_that_changes_by_decades():
    starts = [torch.logspace(0, 4, 6).double() * (1 + i / 9) for i in range(5)]
    assert evaluations(lambda x: (x**4 + x**2).sum(), starts, tol=1e-4) < 820


def test_a_run_ends_soon_once_its_steps_round_away_beside_a_minimum_of_zero():
    """So small a loss could show even a step that moves no parameter."""
    reason, count = minimize(lambda x: (x * x - 6).square().sum(), torch.tensor([3.0]), tol=0)
    assert reason is StopReason.STALLED and count < 35


def test_steps_of_a_few_roundings_across_a_kink_end_the_run():
    def kink(x, centre):
        return (x.float() - centre).square().sum() + 9 * (x.float() - 0.3).abs().sum()

    starts = {1: 1.0, -2: 0.0, 3: 0.0}
    runs = [minimize(partial(kink, centre=c), torch.tensor([x]).bfloat16()) for c, x in starts.items()]
    assert all(reason is StopReason.STALLED for reason, _ in runs)
    assert sum(count for _, count in runs) < 85


def test_a_noisy_gradient_that_is_small_by_chance_is_no_minimum():
    def noisy(x):
        return (x - 1 + 3e-5 * torch.randn(1)).square().sum() + 1

    for seed in range(2, 5):
        torch.manual_seed(seed)
        reason, _ = minimize(noisy, torch.zeros(1))
        assert reason is StopReason.STALLED
