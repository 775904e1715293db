"""What keeps the levels small, and the steps few, on matrices that would spoil one or the other."""

import numpy as np
import pytest
import scipy.sparse
from level_cases import laplacian, random_graph
from systems import differences, normal

import nfnet
from nfnet.operators.convert import as_matrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.multilevel import in_torch
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.multilevel.torch_products import count_terms, product
from nfnet.training.data import mesh_kinds


def level_sizes(A, hermitian=True, in_torch=False):
    matrix, *_ = as_matrix(scipy.sparse.csr_array(A), None)
    return Multilevel(Form(matrix, hermitian=hermitian), None, in_torch).sizes


def operator_complexity(A):
    sizes = level_sizes(A)
    return sum(size.entries for size in sizes) / sizes[0].entries


def test_groups_follow_the_stiff_direction_and_its_weak_links_give_no_membership():
    A = mesh_kinds.stretched(np.random.default_rng(3), 70)
    solution = nfnet.solve(A, normal(A.shape[0]), tol=1e-8, preconditioner="multilevel", network="neutral")
    assert solution.converged and solution.iterations < 20
    assert operator_complexity(A) < 2.5


def test_leftovers_join_existing_groups_rather_than_form_small_ones():
    assert operator_complexity(mesh_kinds.shuffled_graph(np.random.default_rng(3), 70)) < 1.35


def test_the_levels_of_a_random_graph_do_not_fill_in():
    assert operator_complexity(random_graph(5000)) < 2.5


@pytest.mark.parametrize("side", [12, 17])
def test_both_forms_break_ties_between_equal_links_alike(side):
    A = differences(side)
    assert level_sizes(A, hermitian=False) == level_sizes(A, hermitian=False, in_torch=True)


def test_a_dense_row_does_not_make_the_normal_matrix_dense():
    A = scipy.sparse.vstack([differences(50), np.ones((1, 2500))])
    assert level_sizes(A, hermitian=False)[0].entries <= 5 * 2500


def test_a_hub_does_not_make_the_torch_form_list_a_term_for_each_unknown_and_group(monkeypatch):
    spokes = scipy.sparse.hstack([np.ones((3600, 1)), -scipy.sparse.eye_array(3600)])
    A = scipy.sparse.block_diag([[[1.0]], laplacian(60)]) + spokes.T @ spokes / 2
    terms = []

    def counting(left, right):
        terms.append(count_terms(left, right))
        return product(left, right)

    monkeypatch.setattr(in_torch, "product", counting)
    level_sizes(A, in_torch=True)
    assert max(terms) <= 20 * A.nnz
