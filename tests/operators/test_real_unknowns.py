"""An Operator with a real dtype and complex data gives the real x that fits best."""

import pytest
import torch
from systems import by_svd, error, normal

import nfnet

A = normal(5, 7, dtype=torch.complex128)
b = normal(5, dtype=torch.complex128, seed=1)


def as_rows(values):
    return torch.cat([values.real, values.imag])


def operator_of(entries, adjoint=True, batched=False):
    rmatvec = (lambda y: y @ entries.conj()) if adjoint else None
    return nfnet.Operator(
        entries.shape, lambda x: (x + 0j) @ entries.T, rmatvec, torch.float64, [entries], batched=batched
    )


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_rfft_of_noisy_data(dtype, limit):
    data = normal(33, 2, dtype=dtype.to_complex())
    solution = nfnet.solve(nfnet.Operator((33, 64), torch.fft.rfft, dtype=dtype), data)
    assert solution.x.dtype == dtype and solution.converged.all()
    assert error(solution.x, torch.fft.irfft(data, 64, dim=0)) < limit
    torch.testing.assert_close(solution.residual_norm, data.imag[[0, -1]].norm(dim=0))


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
def test_weights_a_regularizer_and_the_gradients(adjoint, batched):
    def found(A, b, weights):
        system = nfnet.prepare(operator_of(A, adjoint, batched), weights=weights, regularizer=torch.ones(7))
        return system.solve(b).x

    def expected(A, b, weights):
        weighted = as_rows(A).T * weights.repeat(2)
        return torch.linalg.solve(weighted @ as_rows(A) + torch.eye(7), weighted @ as_rows(b))

    results = []
    for solved in (found, expected):
        inputs = [each.clone().requires_grad_() for each in (A, b, torch.arange(5.0).double())]
        x = solved(*inputs)
        results.append([x, *torch.autograd.grad(x.square().sum(), inputs)])
    torch.testing.assert_close(*results)


def test_bounds_steps_and_statistics_see_two_real_equations_for_each():
    expected = by_svd(as_rows(A), as_rows(b))
    bounded = nfnet.solve(operator_of(A), b, bounds=(0, None)).x
    assert error(bounded, nfnet.solve(as_rows(A), as_rows(b), bounds=(0, None)).x) < 1e-9
    assert error(nfnet.NeuroFuzzySolver(steps=12, method="cgls")(operator_of(A), b), expected) < 1e-9
    assert nfnet.solve(operator_of(A), b, statistics=True).statistics.degrees_of_freedom == 3


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("length", [64, 97, 251])
def test_the_rounding_in_a_real_bin_is_no_equation(length, dtype):
    """At some lengths the FFT leaves rounding in the imaginary part of the mean."""
    low_bins = nfnet.Operator((20, length), lambda x: torch.fft.rfft(x)[:20], dtype=dtype)
    b = normal(20, dtype=dtype.to_complex())
    solution = nfnet.solve(low_bins, b)
    assert solution.converged
    assert error(solution.x, torch.fft.irfft(b, length)) < 1e3 * torch.finfo(dtype).eps


def test_x_is_never_made_real_unasked():
    gains = normal(4).requires_grad_()
    unstated = nfnet.Operator((4, 4), lambda x: torch.fft.fft(gains * x), parameters=[gains])
    with pytest.raises(nfnet.InputError, match="give a complex dtype, or for the real x"):
        nfnet.solve(unstated, b[:4])


def test_robust_is_refused_with_its_cause():
    with pytest.raises(nfnet.InputError, match="real x and complex data"):
        nfnet.solve(operator_of(A), b, robust=True)
