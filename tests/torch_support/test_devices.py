"""A solve runs on the device of its tensors, whether that is another device or the CPU."""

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


@pytest.mark.parametrize("name", ["auto", "sweep", "multilevel"])
def test_another_default_device_is_not_used_for_tensors_on_the_cpu(name):
    A = sparse_shelf()["semidefinite"]
    b = normal(169)
    with torch.device("meta"):
        x = nfnet.solve(A, b, preconditioner=name).x
    assert error(x, by_svd(A, b)) < 1e-9
