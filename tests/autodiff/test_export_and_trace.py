"""`torch.export` and `torch.jit.trace` record a solve for new inputs, or say why they cannot."""

import pytest
import torch
from systems import by_svd, error, normal, trace

import nfnet
from nfnet import NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")


def test_an_export_names_what_it_cannot_record():
    with pytest.raises(nfnet.InputError, match="torch.export cannot record .* robust"):
        torch.export.export(NeuroFuzzySolver(robust=True), (normal(9, 3), normal(9)))


def test_an_exported_layer_solves_other_systems_of_any_batch_size():
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(
        NeuroFuzzySolver(0.1), (normal(4, 6, 7), normal(4, 6)), dynamic_shapes=(batch, batch)
    )
    A = normal(9, 6, 7, seed=1)
    b = normal(9, 6, seed=2)
    assert error(program.module()(A, b)[8], by_svd(A[8], b[8], damp=0.1)) < 1e-12


@pytest.mark.parametrize("steps", [None, 3])
def test_a_trace_of_a_layer_that_has_run_before_solves_new_systems(steps):
    layer = NeuroFuzzySolver(0.1, steps=steps).double().requires_grad_(False)
    first = normal(6, 7), normal(6)
    layer(*first)
    second = normal(6, 7, seed=1), normal(6, seed=2)
    assert error(trace(layer, first)(*second), layer(*second)) < 1e-10


@pytest.mark.parametrize(
    "function",
    [
        NeuroFuzzySolver(robust=True),
        lambda A, b: nfnet.solve(A.numpy(), b).x,
        lambda A, b: nfnet.prepare(A).solve(b).x,
    ],
)
def test_what_a_trace_cannot_record_is_refused(function):
    with pytest.raises(nfnet.InputError, match="would record this solve's answer"):
        trace(function, (normal(9, 3), normal(9)))


def test_a_traced_solve_refuses_forward_mode():
    A = normal(5, 3)
    b = normal(5)
    traced = trace(lambda b: nfnet.solve(A, b).x, b)
    with pytest.raises((NotImplementedError, RuntimeError), match="no forward mode"):
        torch.func.jvp(traced, (b,), (b,))
