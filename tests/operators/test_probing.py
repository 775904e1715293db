"""Estimates from products with random vectors, against the entries themselves."""

import pytest
import torch
from systems import as_layout, normal

import nfnet
from nfnet.operators.convert import as_matrix


def matrix_free(A):
    return as_matrix(as_layout(A, "operator"), None)[0]


def log_errors(estimates, A):
    return (estimates.flatten() / A.square().sum(0)).log()


def test_even_columns_look_even_after_few_probes():
    A = normal(400, 200)
    errors = log_errors(matrix_free(A).for_steps(10).squared_column_norms(), A)
    assert errors.std() < 0.25  # Eight probes alone give 0.5.


def test_even_the_fewest_probes_tell_uneven_columns_apart():
    A = normal(400, 200) * torch.logspace(0, 3, 200)
    errors = log_errors(matrix_free(A).for_steps(1).squared_column_norms(), A)
    assert errors.std() < 0.7  # Two probes give 1.25.


def test_one_column_in_other_units_still_shows_among_many_even_ones():
    diagonal = torch.ones(20_000, dtype=torch.float64)
    diagonal[7] = 1e4

    def mixed(x):
        return torch.cat([x + x.roll(1), x - x.roll(2)])

    A = nfnet.Operator((40_000, 20_000), lambda x: mixed(diagonal * x), dtype=torch.float64)
    squares = as_matrix(A, None)[0].for_steps(10).squared_column_norms().flatten()
    assert squares[7] / squares.median() > 1e-4 * 1e4**2


def test_no_column_of_two_equal_entries_is_taken_for_zero():
    n = 1000
    A = nfnet.Operator((2 * n, n), lambda x: torch.cat([x, x]), dtype=torch.float64)
    assert (as_matrix(A, None)[0].for_steps(10).squared_column_norms() > 0).all()


def test_a_row_of_mere_rounding_does_not_look_small():
    def without_mean(x):
        return torch.cat([x, (x - x.mean()).sum(0, keepdim=True)])

    sizes = as_matrix(nfnet.Operator((51, 50), without_mean, dtype=torch.float64), None)[0].row_sizes
    assert sizes[0, -1] > 1e-2 * sizes.median()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unknown_that_only_the_rounding_of_an_fft_sees_is_zero(dtype):
    seen = torch.ones(21, dtype=dtype)
    seen[5] = 0

    def matvec(x):
        return torch.cat([seen * x, seen * torch.fft.irfft(torch.fft.rfft(x), 21)])

    b = normal(42, dtype=dtype)
    x = nfnet.solve(nfnet.Operator((42, 21), matvec, dtype=dtype), b).x
    torch.testing.assert_close(x, seen * (b[:21] + b[21:]) / 2)
