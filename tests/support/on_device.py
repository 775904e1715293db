"""These checks use the simulated device, so `test_devices.py` runs them in a process of their own."""

import numpy as np
import pytest
import scipy.sparse
import simulated_device
import torch
from simulated_device import DEVICE, Simulation
from systems import by_svd, differences, error, normal, with_rank

import nfnet
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.torch_support.modes import has_double

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
GRID = differences(30).T @ differences(30) + 0.01 * scipy.sparse.eye_array(900)


@pytest.fixture(autouse=True)
def device():
    with Simulation(double=False) as simulation:
        yield simulation


def there(tensor):
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32).to(DEVICE)


def sparse(A):
    """torch's own sparse layouts cannot be simulated."""
    A = scipy.sparse.csr_array(A).astype(np.float32).sorted_indices()
    values, *indices = (torch.from_numpy(part).to(DEVICE) for part in (A.data, A.indptr, A.indices))
    return Sparse(values[None], Pattern(*indices, A.shape))


def test_the_device_refuses_float64_other_devices_and_some_operators_and_counts_waits(device, monkeypatch):
    with pytest.raises(TypeError, match="float64"):
        there(normal(3)).double()
    with pytest.raises(RuntimeError, match="two devices"):
        there(normal(3)) + torch.ones(3)
    assert simulated_device.lacking_on_mps()
    monkeypatch.setattr(simulated_device, "_LACKING", {"frexp"})  # The real list shrinks with each torch.
    with pytest.raises(NotImplementedError, match="no kernel"):
        torch.frexp(there(normal(3)))
    assert device.waits == 0 and there(torch.ones(3)).sum().item() == 3 and device.waits == 1


@pytest.mark.parametrize("name", ["auto", "none", "diagonal", "sweep", "multilevel", "factor"])
@pytest.mark.parametrize(("m", "n", "rank"), [(9, 9, 9), (30, 8, 8), (8, 30, 8), (12, 9, 5)])
def test_single_precision_gives_the_least_norm_answer(m, n, rank, name):
    A = with_rank(m, n, rank)
    b = normal(m)
    x = nfnet.solve(there(A), there(b), preconditioner=name).x
    assert x.device == DEVICE and error(x.cpu(), by_svd(A, b, rank)) < 1e-3


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(("shape", "damp"), [((1500, 40), 0.0), ((40, 1500), 0.0), ((300, 40), 1e-6)])
def test_an_ill_conditioned_matrix_is_solved_as_well_as_on_the_cpu(shape, damp, double, device):
    device.double = double
    has_double.cache_clear()
    left, _, right = torch.linalg.svd(normal(*shape), full_matrices=False)
    A = (left * torch.logspace(0, -5, 40) @ right).float()
    b = (A.double() @ normal(shape[1])).float()
    given = there(b).requires_grad_()
    x = nfnet.solve(there(A), given, damp).x
    x.sum().backward()
    has_double.cache_clear()
    assert x.device == DEVICE and error(x.cpu(), by_svd(A.double(), b.double(), damp=damp)) < 1e-6
    inverse = by_svd(A.double(), torch.eye(shape[0], dtype=torch.float64), damp=damp)
    assert error(given.grad.cpu(), inverse.sum(0)) < 1e-5


def test_a_square_matrix_is_solved_by_its_lu_factor_in_both_passes():
    A = normal(9, 9, dtype=torch.complex128)
    b = normal(9, dtype=torch.complex128)
    given = there(b).requires_grad_()
    solution = nfnet.solve(there(A), given)
    solution.x.real.sum().backward()
    assert [stage.method for stage in solution.route] == ["dense LU"]
    assert error(given.grad.cpu(), A.mH.inverse().sum(1)) < 1e-4


def test_a_tall_sparse_matrix_takes_fixed_steps():
    A = differences(12)
    b = normal(264)
    layer = nfnet.NeuroFuzzySolver(0.1, steps=3, preconditioner="diagonal")
    expected = layer(A.astype(np.float32), b.float())
    assert error(layer.to(DEVICE)(sparse(A), there(b)).cpu(), expected.detach()) < 1e-4


@pytest.mark.parametrize("rank", [5, 6])
def test_statistics_are_those_of_the_cpu(rank):
    A = normal(30, 6)
    b = normal(30, seed=1)
    A[:, rank:] = 2 * A[:, :1]
    found = nfnet.solve(there(A), there(b), statistics=True).statistics
    expected = nfnet.solve(A, b, statistics=True).statistics
    assert found.rank == rank
    torch.testing.assert_close(
        found.standard_errors.cpu(), expected.standard_errors.float(), rtol=1e-3, atol=0
    )


@pytest.mark.parametrize(
    "options", [{}, {"robust": True}, {"steps": 2}, {"steps": 5}, {"bounds": (0, None)}], ids=str
)
def test_a_layer_moves_there_and_gives_the_cpus_answer_and_gradient(options):
    layer = nfnet.NeuroFuzzySolver(damp=0.05, **options)
    found = []
    for place in ("cpu", DEVICE):
        A = normal(4, 40, 3).float().to(place).requires_grad_()
        b = normal(4, 40, seed=1).float().to(place)
        x = layer.to(place)(A, b)
        x.square().sum().backward()
        found.append([x.detach().cpu(), A.grad.cpu()])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["auto", "multilevel"])
def test_a_sparse_matrix_stays_sparse(name, device):
    x = nfnet.solve(sparse(GRID), there(normal(900)), preconditioner=name).x
    assert device.largest < 900 * 900 / 2 and error(x.cpu(), by_svd(GRID, normal(900))) < 1e-4


def test_steps_wait_for_the_host_less_than_once_in_eight(device):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    waits = []
    for steps in (100, 900):
        device.waits = 0
        options = {"assume": "positive_definite", "on_failure": "ignore", "tol": 1e-3}
        assert nfnet.solve(sparse(line), there(normal(3000)), max_iter=steps, **options).iterations == steps
        waits.append(device.waits)
    assert waits[1] - waits[0] < 800 / 8
