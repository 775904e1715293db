"""The operators of PyLops, against dense references."""

import numpy as np
import pylops
import pytest
import torch
from systems import by_svd, error, normal

import nfnet

IMAGE = 6, 5


def blur():
    kernel = np.array([[0.1, 0.2, 0.0], [0.1, 1.0, 0.3], [0.0, 0.2, 0.1]])
    return pylops.signalprocessing.Convolve2D(IMAGE, kernel, offset=(1, 1))


@pytest.mark.parametrize("A", [blur(), pylops.Gradient(IMAGE, kind="forward")], ids=["blur", "gradient"])
def test_pylops_gives_an_image_for_an_image_and_a_vector_for_a_vector(A):
    b = normal(*A.dimsd)
    expected = by_svd(A.todense(), b.flatten())
    assert error(nfnet.solve(A, b.numpy()).x, expected.reshape(IMAGE)) < 1e-9
    assert error(nfnet.solve(A, b.flatten()).x, expected) < 1e-9
    assert nfnet.solve(A, b.reshape(-1, 1)).x.shape == (30, 1)
    both = nfnet.NeuroFuzzySolver()(A, torch.stack([b, 2 * b]))
    assert error(both[1], 2 * expected.reshape(IMAGE)) < 1e-9


def test_the_other_arguments_of_a_pylops_image_are_images_too():
    A = blur()
    b = normal(*IMAGE)
    weights = normal(*IMAGE, seed=1).exp()
    system = nfnet.prepare(A, weights=weights, regularizer=torch.full(IMAGE, 0.5))
    expected = by_svd(A.todense(), b.flatten(), damp=0.5, weights=weights.flatten())
    assert error(system.solve(b, x0=b).x, expected.reshape(IMAGE)) < 1e-9


def test_a_pylops_solve_has_the_gradient_in_b():
    b = normal(*IMAGE).requires_grad_()
    nfnet.solve(blur(), b).x.sum().backward()
    assert error(b.grad.flatten(), torch.from_numpy(np.linalg.inv(blur().todense()).sum(0))) < 1e-9


@pytest.mark.parametrize(
    "A",
    [
        pylops.signalprocessing.FFT(16, real=True),
        pylops.Restriction(9, [0, 1, 2, 5], dtype="complex128") @ pylops.signalprocessing.FFT(16, real=True),
        pylops.signalprocessing.FFT2D((4, 6), real=True),
    ],
    ids=["whole", "sampled", "image"],
)
def test_the_real_transform_of_pylops_gives_the_real_x_that_fits_best(A):
    entries = np.stack([A.matvec(unit) for unit in np.eye(A.shape[1])], 1)
    b = normal(*A.dimsd, dtype=torch.complex128)
    expected = by_svd(np.vstack([entries.real, entries.imag]), torch.cat([b.real, b.imag]).flatten())
    x = nfnet.solve(A, b).x
    assert x.dtype == torch.float64 and error(x, expected.reshape(A.dims)) < 1e-9


def test_a_complex_operator_with_the_default_dtype_is_not_taken_for_one_with_a_real_x():
    diagonal = normal(3, dtype=torch.complex128).numpy()
    with pytest.raises(nfnet.InputError, match="complex dtype"):
        nfnet.solve(pylops.Diagonal(diagonal), 1j * diagonal)


def test_an_operator_that_is_not_linear_in_a_complex_x_is_refused_with_a_remedy_that_works():
    A = pylops.VStack([pylops.signalprocessing.FFT(8, real=True), pylops.Identity(8, dtype="complex128")])
    x = normal(8)
    b = A.matvec(x.numpy())
    with pytest.raises(nfnet.InputError, match=r"A @ pylops.Real\(A.dims\).H"):
        nfnet.solve(A, b)
    assert error(nfnet.solve(A @ pylops.Real(A.dims).H, b).x, x) < 1e-9
