"""A layer with `steps=K` is one graph for every size, whether traced, exported, compiled or in ONNX."""

import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from systems import normal, trace
from torch.utils.tensorboard import SummaryWriter

from nfnet import NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
KINDS = {
    "sweep": {"damp": 0.1},
    "diagonal": {"preconditioner": "diagonal", "damp": torch.nn.Parameter(torch.tensor(0.2))},
    "none": {"preconditioner": "none", "regularizer": torch.ones(5)},
    "cgls": {"method": "cgls"},
}


def layer_of(kind):
    layer = NeuroFuzzySolver(steps=2, **KINDS[kind])
    layer.network.c.data += 0.1 * normal(len(layer.network.c)).float()  # as if trained
    return layer.eval()


def inputs(batch, m=7, n=5, weighted=False):
    A = normal(batch, m, n, seed=batch).float()
    b = normal(batch, m, seed=batch + 1).float()
    return (A, b, normal(batch, m).float().relu()) if weighted else (A, b)


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_trace_with_a_batch_and_trainable_rules_solves_other_batches(kind):
    layer = layer_of(kind)
    traced = trace(layer, inputs(3, weighted=True))
    for batch in (3, 6):
        assert_same(traced(*inputs(batch, weighted=True)), layer(*inputs(batch, weighted=True)))


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="TensorBoard needs jit.trace")
@pytest.mark.parametrize("steps", [None, 2])
def test_tensorboard_draws_the_graph(steps, tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_graph(NeuroFuzzySolver(0.1, steps=steps), inputs(3))
    (events,) = tmp_path.iterdir()
    assert (b"aten::matmul" if steps else b"nfnet::solve") in events.read_bytes()


@pytest.mark.parametrize(("kind", "shape"), [("diagonal", (4, 6)), ("none", (7, 5))], ids=str)
def test_an_export_takes_a_batch_of_any_size(kind, shape):
    layer = layer_of(kind)
    batch = {0: torch.export.Dim("batch")}
    example = inputs(3, *shape, weighted=True)
    program = torch.export.export(layer, example, dynamic_shapes=(batch,) * 3).module()
    for size in (1, 5000):
        assert_same(program(*inputs(size, *shape, True))[:9], layer(*inputs(size, *shape, True))[:9])


@pytest.mark.parametrize("kind", ["sweep", "cgls"])
def test_the_compiler_makes_one_graph_for_all_sizes(kind):
    graphs = []

    def backend(graph, example):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    layer = layer_of(kind)
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    for shape in ((3, 13, 12), (4, 9, 6), (3000, 70, 14)):
        A, b = inputs(*shape)
        assert_same(compiled(A.requires_grad_(), b), layer(A, b))
    assert len(graphs) == 1


@pytest.mark.parametrize(("kind", "shape"), [("sweep", (4, 6)), ("cgls", (7, 5))], ids=str)
def test_onnx_runtime_gives_the_same_x(kind, shape, tmp_path):
    layer = layer_of(kind)
    batch = {0: torch.export.Dim("batch")}
    path = tmp_path / "layer.onnx"
    torch.onnx.export(layer, inputs(3, *shape, True), path, dynamic_shapes=(batch,) * 3, dynamo=True)
    A, b, weights = inputs(6, *shape, True)
    b[1] = 0
    b[2] *= 1e12
    session = onnxruntime.InferenceSession(path)
    given = zip(session.get_inputs(), (A, b, weights), strict=True)
    (x,) = session.run(None, {slot.name: tensor.numpy() for slot, tensor in given})
    np.testing.assert_allclose(x, layer(A, b, weights).detach(), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("name", ["auto", "diagonal"])
def test_a_fixed_number_of_steps_exports_to_aten_and_runs_without_nfnet(name, tmp_path):
    layer = NeuroFuzzySolver(0.1, steps=4, preconditioner=name)
    A = normal(2, 6, 7).float()
    b = normal(2, 6).float()
    program = torch.export.export(layer, (A.flip(0) + 1, 1e3 * b))
    assert {node.target.namespace for node in program.graph.nodes if hasattr(node.target, "namespace")} == {
        "aten"
    }
    torch.export.save(program, tmp_path / "layer.pt2")
    torch.save((A, b, layer(A, b).detach()), tmp_path / "case.pt")
    code = """
import sys, torch
A, b, x = torch.load("case.pt")
torch.testing.assert_close(torch.export.load("layer.pt2").module()(A, b), x, rtol=1e-4, atol=1e-5)
assert "nfnet" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
