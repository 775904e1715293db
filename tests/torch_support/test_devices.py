"""The torch path on a device that is not the CPU, and on a CPU without Numba's compiler."""

import subprocess
import sys

import pytest
import torch
from subprocesses import run_apart
from systems import by_svd, error, normal, sparse_shelf
from torch.utils import backend_registration

import nfnet


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot simulate a device in Python",
)
def test_on_a_simulated_device():
    run_apart("on_device.py")


def test_without_numbas_compiler():
    run_apart("without_jit.py", NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize("name", ["auto", "sweep", "multilevel"])
def test_another_default_device_is_not_used_for_tensors_on_the_cpu(name):
    A, b = sparse_shelf()["semidefinite"], normal(169)
    with torch.device("meta"):
        x = nfnet.solve(A, b, preconditioner=name).x
    assert error(x, by_svd(A, b)) < 1e-9


def test_a_transform_may_make_the_first_robust_call_of_a_process():
    code = """
import torch, nfnet
A, b = torch.randn(30, 3).double(), torch.randn(30).double()
def total(b): return nfnet.solve(A, b, robust=True).x.sum()
first, both = torch.func.grad(total)(b), torch.vmap(total)(torch.stack([b, 2 * b]))
torch.testing.assert_close(first, torch.autograd.grad(total(b.requires_grad_()), b)[0])
torch.testing.assert_close(both, torch.stack([total(b), total(2 * b)]))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
