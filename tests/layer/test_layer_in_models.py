"""`NeuroFuzzySolver` as a part of a larger model."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from subprocesses import SUPPORT
from systems import SHAPES, as_layout, by_svd, error, normal, sparse_shelf, with_rank
from torch import nn

import nfnet
from nfnet.autodiff.unrolled import steps
from nfnet.solver.runner import solver

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


class Model(nn.Module):
    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.A = nn.Linear(4, 17), nn.Parameter(torch.randn(17, 5))
        self.solver = nfnet.NeuroFuzzySolver(damp=nn.Parameter(torch.tensor(0.3)), **options)

    def forward(self, inputs):
        return self.solver(self.A.tanh(), self.encoder(inputs)) * 2


INPUTS = normal(3, 4, dtype=torch.float32)
MODES = pytest.mark.parametrize("options", [{}, {"steps": 2}], ids=str)


def test_the_last_dimension_of_b_is_always_the_equations():
    A, b = normal(5, 3), normal(2, 5, 5)
    torch.testing.assert_close(nfnet.NeuroFuzzySolver()(A, b), b @ torch.linalg.pinv(A).T)
    with pytest.raises(nfnet.InputError, match=r"b must have shape \(..., 5\)"):
        nfnet.NeuroFuzzySolver()(A, normal(5, 2))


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


@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("case", ["tall", "wide", "complex tall", "positive definite", "dense row"])
def test_a_fixed_budget_takes_the_steps_of_solve(case, name):
    A, b = SHELF[case], normal(2, SHELF[case].shape[0])
    options = {"preconditioner": name, "assume": "positive_definite" if case == "positive definite" else None}
    layer = nfnet.NeuroFuzzySolver(steps=5, **options)
    expected = nfnet.solve(A, b.T, max_iter=5, network=layer.network, on_failure="ignore", **options).x.T
    torch.testing.assert_close(layer(A, b), expected)
    with torch.no_grad():
        torch.testing.assert_close(layer(A, b), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", ["square", "tall", "wide"])
def test_steps_past_convergence_keep_the_answer_and_finite_gradients(shape, dtype):
    A = with_rank(*SHAPES[shape], dtype, condition=3).requires_grad_()
    b = (normal(2, len(A), dtype=dtype) * torch.tensor([[1], [0]])).requires_grad_()
    layer = nfnet.NeuroFuzzySolver(steps=60)
    x = layer(A, b)
    x.sum().backward()
    assert error(x[0], by_svd(A.detach(), b[0].detach())) < 1e3 * torch.finfo(dtype).eps and not x[1].any()
    assert all(t.grad.isfinite().all() for t in (A, b, *layer.parameters()))


@pytest.mark.parametrize("case", ["tall", "wide"])
def test_unrolled_steps_on_a_sparse_matrix_pass_gradcheck(case):
    A = as_layout(torch.from_numpy(SHELF[case].toarray()), "sparse")
    layer = nfnet.NeuroFuzzySolver(0.1, steps=3, network=nfnet.NeuroFuzzyNetwork(8)).double()

    def run(values, b, c):
        given = torch.sparse_coo_tensor(A.indices(), values, A.shape), b
        return torch.func.functional_call(layer, {"network.consequent.c": c}, given)

    inputs = [t.clone().requires_grad_() for t in (A.values(), normal(len(A)), normal(8) / 5)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_the_tasks_loss_trains_the_step_rules():
    A = SHELF["positive definite"]
    b = normal(8, 169)
    x = by_svd(A, b.T).T
    torch.manual_seed(0)
    layer = nfnet.NeuroFuzzySolver(steps=12, assume="positive_definite")
    start, before = error(layer(A, b), x), copy.deepcopy(layer.network)
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(20):
        optimizer.zero_grad()
        (layer(A, b) - x).norm().log().backward()
        optimizer.step()
    assert error(layer(A, b), x) < start / 2
    assert not any(
        torch.equal(getattr(before, name), getattr(layer.network, name)) for name in ("c", "m", "sigma")
    )


@MODES
def test_a_fixed_matrix_is_set_up_once_and_a_changed_one_again(options, monkeypatch):
    built, select, form_of = [], solver.select, steps.form_of
    monkeypatch.setattr(solver, "select", lambda *given: built.append(1) or select(*given))
    monkeypatch.setattr(steps, "form_of", lambda *given: built.append(1) or form_of(*given))
    layer, A, b = (
        nfnet.NeuroFuzzySolver(**options).requires_grad_(False),
        normal(6, 2),
        normal(6).requires_grad_(),
    )
    with torch.inference_mode():
        layer(A, b)
    first, second = layer(A, b), layer(A.clone(), 2 * b)
    assert len(built) == 1
    halved = layer(A.clone().mul_(2), b)
    assert len(built) == 2
    torch.testing.assert_close((first, second, halved), tuple(k * by_svd(A, b.detach()) for k in (1, 2, 0.5)))
    torch.testing.assert_close(torch.autograd.grad(first.sum(), b)[0], torch.linalg.pinv(A).sum(0))


def test_the_default_rules_of_a_fixed_budget_learn_on_any_matrix():
    A, b = normal(64, 12, 6), normal(64, 12, seed=1)
    layer, x = nfnet.NeuroFuzzySolver(steps=2), torch.linalg.lstsq(A, b).solution
    (layer(A, b) - x).norm().log().backward()
    assert all(getattr(layer.network, name).grad.norm() > 1e-5 for name in ("c", "m", "sigma"))


def test_a_learned_damp_may_cross_zero():
    layer = nfnet.NeuroFuzzySolver(nn.Parameter(torch.tensor(-0.5, dtype=torch.float64)))
    torch.testing.assert_close(layer(normal(5, 3), normal(5)), by_svd(normal(5, 3), normal(5), damp=0.5))


@pytest.mark.parametrize(
    "options",
    [{"damp": -1}, {"steps": 0}, {"steps": 2, "preconditioner": "factor"}, {"steps": 2, "tol": 1e-3}],
)
def test_bad_options_fail_when_the_layer_is_built(options):
    with pytest.raises(nfnet.InputError, match=list(options)[-1]):
        nfnet.NeuroFuzzySolver(**options)
