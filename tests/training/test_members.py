"""The problems that a family's matrices give to train on."""

import numpy as np
import pytest
import torch
from scipy import sparse

from nfnet.training.config.schema import SolverConfig
from nfnet.training.data.members import Member, split_matrices, uniform_rules


def member_of(A):
    return Member(split_matrices(A, "A")[0], SolverConfig(), seed=0)


def line(n, diagonal):
    return sparse.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(n, n))


@pytest.mark.parametrize("A", [np.eye(3), np.zeros((3, 3))], ids=["solved at once", "zero"])
def test_a_matrix_with_nothing_to_teach_has_a_finite_loss(A):
    assert member_of(A).loss(uniform_rules(1.0).double(), steps=5, draw=0).isfinite()


def test_an_easy_matrix_still_tells_good_weights_from_bad_ones():
    # In 60 steps any weights would reach rounding.
    assert member_of(line(200, 3.0)).loss(uniform_rules(1.9).double(), steps=60, draw=0) > 0.3


def test_a_singular_matrix_is_not_trained_on_its_null_space():
    laplacian = line(12, 2.0).tolil()
    laplacian[0, 0] = 1
    laplacian[-1, -1] = 1
    z = member_of(laplacian)._solution(draw=0).flatten()
    assert torch.linalg.norm(z - z.mean()) > 1e-2 * torch.linalg.norm(z)
