"""The warnings that a robust fit has broken down, and their absence where it has not."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from systems import by_svd, error, normal

import nfnet
from nfnet import Trust

sys.path.insert(0, str(Path(__file__).parents[3] / "scripts"))
from benchmarks import scenes

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::nfnet.ConvergenceWarning", "ignore:Sparse"
)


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


def test_clean_noise_with_a_sharp_peak_is_no_closer_minority():
    random = np.random.default_rng(6)
    nfnet.solve(random.standard_normal((20, 600, 2)), random.laplace(size=(20, 600)), robust=True)


def test_a_near_miss_in_a_tiny_fit_is_no_sign_of_chance():
    A = torch.ones(3, 1, dtype=torch.float64)
    b = torch.tensor([0.0, 0.5, 12.0], dtype=torch.float64)
    with warnings.catch_warnings(record=True, action="always") as caught:
        nfnet.solve(A, b, robust=Trust(noise=1.0))
    assert not any("just miss" in str(each.message) for each in caught)


def test_maps_with_45_percent_of_wrong_matches_need_only_their_groups():
    scene = [scenes.matches(6, 0.45, seed) for seed in range(8)]
    A, b = map(np.stack, zip(*(matches.system() for matches in scene), strict=True))
    maps = nfnet.solve(A, b, robust=Trust(groups=np.arange(400) // 2)).x.numpy()
    assert max(map(scenes.Matches.miss, scene, maps)) < 1


def test_two_rows_that_alone_fix_the_slope_are_too_few_to_judge():
    x = torch.cat([torch.zeros(60), torch.tensor([1.0, 2.0])]).double()
    b = 3 * x + 0.1 * normal(62) * (x > 0)
    with pytest.warns(UserWarning, match="left some unknowns free"):
        trust = nfnet.solve(torch.stack([torch.ones(62), x], 1), b, robust=True).trust
    assert (trust[60:] == 1).all()


def test_rules_that_give_good_equations_middling_trust_raise_no_warning():
    network = nfnet.NeuroFuzzyNetwork.from_rules("IF anything THEN trust is 0.4", ["residual"])
    A = normal(50, 3)
    b = normal(50, seed=1)
    assert error(nfnet.solve(A, b, robust=network).x.detach(), by_svd(A, b)) < 1e-6
