"""`NeuroFuzzySolver` works in a larger model that is copied, converted, compiled or distributed."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from subprocesses import SUPPORT
from systems import error, normal
from torch import nn

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


class Model(nn.Module):
    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Linear(4, 17)
        self.A = nn.Parameter(torch.randn(17, 5))
        self.solver = nfnet.NeuroFuzzySolver(damp=nn.Parameter(torch.tensor(0.3)), **options)

    def forward(self, inputs):
        return self.solver(self.A.tanh(), self.encoder(inputs)) * 2


INPUTS = normal(3, 4, dtype=torch.float32)
MODES = pytest.mark.parametrize("options", [{}, {"steps": 2}], ids=str)


@MODES
def test_copies_and_conversions_give_the_same_output(options):
    model = Model(**options)
    with torch.no_grad():
        model.solver.network.c.add_(0.2)
        expected = model(INPUTS)  # fills the cache, which must not get in the way
    loaded = Model(**options)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(other(INPUTS), expected)
    torch.testing.assert_close(model.double()(INPUTS.double()), expected.double(), rtol=1e-4, atol=1e-5)
    assert {p.dtype for p in model.parameters()} == {torch.float64}


@MODES
def test_the_enclosing_model_compiles(options):
    model = Model(**options)
    results = []
    for each in (model, torch.compile(model, backend="aot_eager")):
        output = each(INPUTS)
        results.append((output, torch.autograd.grad(output.square().sum(), [model.A, model.solver.damp])))
    torch.testing.assert_close(*results)


@MODES
def test_under_autocast_the_solve_keeps_single_precision(options):
    model = Model(**options)
    with torch.autocast("cpu"):
        b = model.encoder(INPUTS)
        x = model.solver(model.A, b)
        x.sum().backward()
    assert b.dtype == torch.bfloat16 and model.encoder.weight.grad.isfinite().all()
    torch.testing.assert_close(x, model.solver(model.A, b.float()))


def train_in_parallel(store):
    torch.distributed.init_process_group("gloo", init_method=store, rank=0, world_size=1)
    given = nfnet.NeuroFuzzyNetwork()
    for options in [
        {},
        {"steps": 2},
        {"network": given},
        {"steps": 2, "preconditioner": "none"},
        {"robust": True},
    ]:
        model = nn.parallel.DistributedDataParallel(Model(**options))
        for _ in range(2):
            model(INPUTS).sum().backward()
        print(all(p.grad is not None for p in model.parameters() if p.requires_grad), flush=True)
    os._exit(0)  # destroying a gloo group can deadlock on the interpreter's lock


def test_distributed_training_finds_no_unused_parameter(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("PYTHONPATH", str(SUPPORT), prepend=os.pathsep)
    store = (tmp_path / "store").as_uri()
    code = f"from {Path(__file__).stem} import train_in_parallel; train_in_parallel({store!r})"
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parent, capture_output=True, text=True, timeout=120
    )
    lines = [line for line in run.stdout.splitlines() if not line.startswith("[Gloo]")]
    assert " ".join(lines).split() == ["True"] * 5, run.stderr


@pytest.mark.parametrize("steps", [None, 3])
def test_a_layer_can_be_built_on_the_meta_device_and_under_a_half_default(steps):
    A = normal(6, 7).float()
    b = normal(6).float()
    options = {"damp": 0.1, "steps": steps}
    reference = nfnet.NeuroFuzzySolver(**options)
    with torch.device("meta"):
        layer = nfnet.NeuroFuzzySolver(**options)
    layer.to_empty(device="cpu").load_state_dict(reference.state_dict())
    assert torch.equal(layer(A, b), reference(A, b))
    torch.set_default_dtype(torch.float16)
    try:
        assert error(nfnet.NeuroFuzzySolver(**options)(A, b), reference(A, b)) < 1e-2
    finally:
        torch.set_default_dtype(torch.float32)
