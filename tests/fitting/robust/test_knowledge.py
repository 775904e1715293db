"""What `Trust` tells a robust solve, against fits to the good equations alone."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import LAYOUTS, as_layout, error, normal
from torch.testing import assert_close

import nfnet
from nfnet import Trust
from nfnet.fitting.robust import evidence

sys.path.insert(0, str(Path(__file__).parents[3] / "scripts"))
from benchmarks import scenes

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::nfnet.ConvergenceWarning", "ignore:Sparse"
)
PAIRS = np.arange(400) // 2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_trusted_equations_keep_a_trust_of_one_and_groups_share_theirs(layout):
    A = normal(90, 3)
    b = 0.1 * normal(90, seed=1)
    groups = [f"match {i // 3}" for i in range(90)]
    b[[0, 4, 30]] += 1.5
    trust = nfnet.solve(
        as_layout(A, layout), b, robust=Trust(trusted=torch.arange(90) == 31, groups=groups)
    ).trust
    assert (trust.reshape(30, 3).diff() == 0).all() and trust[:6].max() < 0.01
    assert (trust[30:33] == 1).all() and trust[6:].median() > 0.9


def test_what_is_known_may_differ_between_members_and_serves_every_column():
    A = normal(2, 60, 2)
    b = normal(2, 60, 3, seed=1)
    noise = torch.tensor([1.0, 10.0])
    b[:, :5] += 12
    known = {
        "trusted": torch.arange(60) == torch.tensor([[0], [9]]),
        "groups": torch.arange(60) // torch.tensor([[1], [2]]),
    }
    together = nfnet.solve(A, b, robust=Trust(**known, noise=noise))
    for i, j in np.ndindex(2, 3):
        own = Trust(**{name: value[i] for name, value in known.items()}, noise=noise[i])
        assert_close(together.trust[i, :, j], nfnet.solve(A[i], b[i, :, j], robust=own).trust)
    assert together.trust[0, 1:5].max() < 0.01 < 0.5 < together.trust[1, :5].min()


@pytest.mark.parametrize("unknowns", [6, 8])
@pytest.mark.parametrize(("wrong", "dtype"), [(0.65, np.float32), (0.8, np.float64)])
def test_a_map_is_found_although_most_matches_are_wrong(unknowns, wrong, dtype):
    for seed in range(100, 105):
        matches = scenes.matches(unknowns, wrong, seed)
        A, b = (each.astype(dtype) for each in matches.system())
        assert matches.miss(nfnet.solve(A, b, robust=Trust(groups=PAIRS, noise=1.0)).x.numpy()) < 1.5


def test_a_few_trusted_equations_outvote_a_bad_majority():
    A = normal(200, 3)
    b = 0.1 * normal(200, seed=1)
    b[70:] += A[70:].sum(1)
    with pytest.warns(UserWarning, match="too few"):
        assert nfnet.solve(A, b, robust=Trust(trusted=torch.arange(200) < 15)).x.norm() < 0.1


def test_a_regularizers_rows_are_trusted_so_that_spikes_leave_a_smooth_signal():
    t = torch.linspace(0, 6, 300).double()
    b = t.sin() + 0.05 * normal(300) + 3 * (normal(300, seed=1) > 1.3)
    L = scipy.sparse.csr_array(30 * np.diff(np.eye(300), 2, axis=0))
    solution = nfnet.solve(scipy.sparse.eye_array(300), b, regularizer=L, robust=Trust(noise=0.05))
    assert solution.trust.shape == (300,) and error(solution.x, t.sin()) < 0.04


def test_many_rows_repeat_their_steps_for_the_same_gradients(monkeypatch):
    found = []
    for many in (10**9, 1):
        monkeypatch.setattr(evidence, "_CHECKPOINT_FROM", many)
        A = normal(50, 3).requires_grad_()
        layer = nfnet.NeuroFuzzySolver(robust=True)
        found.append(torch.autograd.grad(layer(A, normal(50, seed=1)).sum(), [A, layer.trust_network.c]))
    assert_close(*found)


@pytest.mark.parametrize(
    ("known", "words"),
    [
        ({"trusted": [0, 1]}, "not indices"),
        ({"trusted": [True] * 4}, r"shape \(..., 9\)"),
        ({"groups": range(8)}, r"shape \(..., 9\)"),
        ({"groups": [np.nan] * 9}, "NaN"),
        ({"noise": 0}, "above 0"),
        ({"noise": [1.0] * 9}, "give weights"),
        ({"network": "rules.json"}, "by name"),
    ],
)
def test_bad_knowledge_is_refused(known, words):
    with pytest.raises(nfnet.InputError, match=words):
        nfnet.solve(normal(9, 2), normal(9), robust=Trust(**known))
