"""What the entries, the singular values and a probe each show of the rank, against the SVD."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import by_svd, differences, error, normal, with_rank

import nfnet
from nfnet.operators.convert import as_matrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.rank.structure import rank_by_structure
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import criterion_for

EDGES = differences(11)
ANCHOR = scipy.sparse.eye_array(1, 121)
ANCHORED = scipy.sparse.vstack([EDGES, ANCHOR])
SUM = scipy.sparse.csr_array(np.ones((1, 121)))


def by_structure(A, hermitian, dtype=torch.float64):
    """The dimension of the null space that the entries show, and whether they rule out any more."""
    matrix, _ = as_matrix(scipy.sparse.csr_array(A), None)
    criterion = criterion_for(dtype, torch.float64, max(A.shape))
    rank, complete = rank_by_structure(Form(matrix, None, hermitian=hermitian), criterion)
    return (0 if rank.full else int(rank.labels.max())), complete


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
@pytest.mark.parametrize("hermitian", [False, True])
@pytest.mark.parametrize(
    "parts", [[EDGES], [ANCHORED], [EDGES, ANCHORED], [EDGES, 3 * EDGES, ANCHORED]], ids=len
)
def test_a_graph_has_one_null_vector_for_each_part_without_an_anchor(parts, hermitian, unit):
    B = scipy.sparse.block_diag(parts)
    nullity = B.shape[1] - np.linalg.matrix_rank(B.toarray())
    assert by_structure(unit * (B.T @ B if hermitian else B), hermitian) == (nullity, True)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
def test_what_the_entries_cannot_settle_is_left_to_a_probe(unit):
    assert by_structure(unit * scipy.sparse.vstack([EDGES, SUM]), False) == (0, False)
    faint_anchor = scipy.sparse.vstack([EDGES, 1e-17 * ANCHOR])
    assert by_structure(unit * faint_anchor, False) == (0, False)
    faint_link = scipy.sparse.csr_array(([1e-17, -1e-17], ([0, 0], [0, 121])), shape=(1, 242))
    joined = scipy.sparse.vstack([scipy.sparse.block_diag([EDGES, EDGES]), faint_link])
    assert by_structure(unit * joined, False) == (1, False)
    assert by_structure(unit * (joined.T @ joined), True) == (1, False)


def test_a_weak_link_that_shows_beside_rounding_joins_two_parts():
    link = scipy.sparse.csr_array(([1e-5, -1e-5], ([0, 0], [0, 121])), shape=(1, 242))
    B = scipy.sparse.vstack([scipy.sparse.block_diag([EDGES, EDGES]), link])
    assert by_structure(B.T @ B, True) == (1, True)


def test_single_precision_trusts_a_weak_link_to_an_anchor_and_a_shift_that_it_resolves():
    link = scipy.sparse.csr_array(([0.003, -0.003], ([0, 0], [0, 121])), shape=(1, 242))
    B = scipy.sparse.vstack([scipy.sparse.block_diag([EDGES, ANCHORED]), link])
    assert by_structure(B.T @ B, True, torch.float32) == (0, True)
    shifted = EDGES.T @ EDGES + 1e-6 * scipy.sparse.eye_array(121)
    assert by_structure(shifted, True, torch.float32) == (0, True)


@pytest.mark.parametrize("unit", [1.0, 1e-12, 1e12])
def test_a_null_vector_beside_the_constants_is_found_in_any_units(unit):
    """The last three columns are no graph, and one of them repeats another."""
    other = normal(9, 3).numpy()
    other[:, 2] = other[:, 0]
    A = scipy.sparse.block_diag([EDGES, other], format="csr") * unit
    b = normal(A.shape[0])
    solution = nfnet.solve(A, b, preconditioner="sweep")
    assert solution.converged and error(solution.x, by_svd(A, b)) < 1e-9


@pytest.mark.parametrize(
    ("values", "dtype", "rank"),
    [
        ([3.0, 1.0, 1e-17], torch.float64, 2),
        ([3e9, 1e9, 1e-8], torch.float64, 2),
        ([3.0, 1.0, 1e-9], torch.float64, 3),
        ([3.0, 1e-13, 1e-17], torch.float64, None),
        ([3.0, 1.0, 1e-7], torch.float32, 2),
        ([3.0, 1.0, 3e-6], torch.float32, None),
    ],
)
def test_singular_values_give_a_plain_rank_only_far_from_the_cut(values, dtype, rank):
    assert thresholds.plain_rank(values, criterion_for(dtype, torch.float64, 10)) == rank


@pytest.mark.parametrize("name", ["sweep", "multilevel", "factor"])
def test_each_part_of_a_graph_keeps_its_own_mean_of_zero(name):
    A = scipy.sparse.block_diag([EDGES, 2 * EDGES], format="csr")
    b = normal(A.shape[0])
    assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(A, b)) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex64])
def test_one_singular_member_of_a_square_batch_is_noticed(dtype):
    A = torch.stack([with_rank(25, 25, 25, dtype), with_rank(25, 25, 20, dtype)])
    b = normal(2, 25, dtype=dtype)
    assert error(nfnet.solve(A, b).x[1], by_svd(A[1], b[1], 20)) < 1e3 * torch.finfo(dtype).eps
