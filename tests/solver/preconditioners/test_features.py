import numpy as np
import pytest
import torch
from scipy import sparse

from nfnet.operators.convert import as_matrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.features import FEATURES, features


def tall(complex_entries=False):
    random = np.random.default_rng(0)
    A = random.normal(size=(14, 6)) * (random.random((14, 6)) < 0.5) * np.logspace(0, 1, 6)
    return A * np.exp(1j * random.normal(size=A.shape)) if complex_entries else A


def of(A):
    return features(Form(as_matrix(A, None)[0]))[0]


def by_definition(N):
    """The formulas of docs/learning.md."""
    s = np.sqrt(N.diagonal().real)
    L = np.tril(N, -1) / np.outer(s, s)
    lower = (L @ s).real / s
    upper = (L.conj().T @ s).real / s

    def pivot(share):
        d = np.ones(len(s))
        for _ in range(6):
            sums = (L @ (L.conj().T @ s / d)).real / s
            d = np.clip(1 - (1 - share) * abs(L) ** 2 @ (1 / d) - share * sums, 0.1, 2)
        return np.log(d)

    return {
        "lower_size": abs(L).sum(1),
        "upper_size": abs(L).sum(0),
        "lower_sum": lower,
        "upper_sum": upper,
        "lower_energy": (abs(L) ** 2).sum(1),
        "fill": (L @ L.conj().T @ s).real / s,
        "row_sum": np.log(abs(N.sum(1).real) / s**2 + 1e-4) / 4,
        "pivot": pivot(0),
        "magnitude": np.log(s) - np.log(s).mean(),
        "relaxed_pivot": pivot(0.95),
        "positive_size": (abs(L + L.T) + (L + L.T).real).sum(1) / 2,
        "imbalance": np.full(len(s), abs(abs(L).sum(1) - abs(L).sum(0)).sum() / (2 * abs(L).sum())),
    }


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("complex_entries", [False, True])
@pytest.mark.parametrize("unit", [1.0, 1e40])
def test_each_feature_keeps_its_name_place_and_formula_in_any_unit(layout, complex_entries, unit):
    A = tall(complex_entries)
    expected = by_definition(A.conj().T @ A)
    assert tuple(expected) == FEATURES
    np.testing.assert_allclose(of(layout(unit * A)), np.arcsinh(np.c_[*expected.values()]), atol=1e-10)


def test_features_are_differentiable_in_the_matrix():
    A = torch.from_numpy(np.random.default_rng(1).normal(size=(12, 4))).requires_grad_()
    assert torch.autograd.gradcheck(of, [A])


def test_an_unknown_that_no_equation_mentions_has_finite_features():
    assert of(np.c_[tall(), np.zeros(14)]).isfinite().all()


def test_a_diagonal_matrix_has_finite_features():
    assert of(np.diag([1.0, 2.0, 3.0])).isfinite().all()
