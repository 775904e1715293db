"""The optimizer's shipped rules, and its place among torch's tools."""

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as checkpoint
from systems import error, normal
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

import nfnet
from nfnet import FuzzyPolakRibiere, InputError, NeuroFuzzyNetwork
from nfnet.cli import main
from nfnet.optim import StopReason
from nfnet.optim.weights import note_step


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def start():
    return torch.nn.Parameter(torch.tensor([-1.2, 1.0], dtype=torch.float64))


def run(optimizer, function, steps=3000):
    """The number of evaluations."""
    calls = []

    def closure():
        calls.append(loss := function())
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
        if optimizer.reason:
            break
    return len(calls)


@pytest.mark.parametrize("n", [12, 300])
def test_the_shipped_rules_even_out_raw_columns(n):
    X, counts = normal(5 * n, n) * torch.logspace(0, 3, n), []
    y = X @ (normal(n, seed=1) / X.std(0)) + normal(5 * n, seed=2)
    for network in (None, "neutral"):
        w = torch.zeros(n, dtype=X.dtype, requires_grad=True)
        optimizer = FuzzyPolakRibiere([w], network, tol=1e-5)
        counts.append(run(optimizer, lambda w=w: (1 + (X @ w - y) ** 2).sqrt().mean(), 600))
        assert (optimizer.reason is StopReason.CONVERGED) or network
    assert counts[0] < counts[1] / 3


def test_after_n_conjugate_steps_the_running_sums_are_the_diagonals_of_the_hessian_and_its_inverse():
    H, memory = normal(9, 6).T @ normal(9, 6), {}
    for step in (torch.linalg.inv(torch.linalg.cholesky(H)) * normal(6, 1, seed=1))[..., None]:
        note_step(memory, step, H @ step)
    assert error(memory["pull"][:, 0], H.diagonal()) < 1e-12
    assert error(memory["give"][:, 0], H.inverse().diagonal()) < 1e-12


@pytest.mark.parametrize("network", [None, "neutral"])
@pytest.mark.parametrize("unit", [1e-9, 1e-30, 1.0])
def test_a_loss_in_small_units_is_not_converged_from_the_start(unit, network):
    x = start()
    optimizer = FuzzyPolakRibiere([x], network)
    run(optimizer, lambda: unit * rosenbrock(x))
    assert optimizer.reason is StopReason.CONVERGED
    np.testing.assert_allclose(x.detach(), 1, atol=1e-5)
    again = FuzzyPolakRibiere([x], network)
    run(again, lambda: unit * rosenbrock(x))
    assert again.reason is StopReason.CONVERGED


def test_weight_decay_gives_the_ridge_solution_and_an_lr_of_zero_holds_a_group():
    X, y = normal(30, 4), normal(30, seed=1)
    w, held = (torch.ones(n, dtype=X.dtype, requires_grad=True) for n in (4, 1))
    optimizer = FuzzyPolakRibiere(
        [{"params": [w], "weight_decay": 3.0, "lr": 0.1}, {"params": [held], "lr": 0}]
    )
    run(optimizer, lambda: (X @ w + held - y).square().sum() / 2)
    assert optimizer.reason is StopReason.CONVERGED and held.item() == 1
    assert error(w, torch.linalg.solve(X.T @ X + 3 * torch.eye(4), X.T @ (y - 1))) < 1e-8


def test_an_lr_weights_a_groups_steps():
    first, second = (torch.ones(1, dtype=torch.float64, requires_grad=True) for _ in range(2))
    optimizer = FuzzyPolakRibiere([{"params": [first], "lr": 1e-2}, {"params": [second], "lr": 1e-4}])
    run(optimizer, lambda: (first**2 + 100 * second**2).sum(), 1)
    assert abs(first.item()) + abs(second.item()) < 1e-12


def test_a_scheduler_is_refused():
    with pytest.raises(InputError, match="drop the scheduler"):
        torch.optim.lr_scheduler.StepLR(FuzzyPolakRibiere([start()]), 1)


def fit(**options):
    """The x that four steps under Lightning reach."""
    import lightning

    class Problem(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = start()

        def training_step(self, batch):
            return rosenbrock(self.x)

        def configure_optimizers(self):
            return FuzzyPolakRibiere([self.x])

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    problem = Problem()
    lightning.Trainer(accelerator="cpu", max_epochs=1, **quiet | options).fit(problem, range(4))
    return problem.x


@pytest.mark.filterwarnings("ignore")
def test_accumulated_batches_are_refused():
    with pytest.raises(InputError, match="accumulate_grad_batches"):
        fit(accumulate_grad_batches=2)


@pytest.mark.filterwarnings("ignore")
def test_lightnings_learning_rate_monitor_logs_a_weight_of_one_and_changes_nothing(tmp_path):
    from lightning.pytorch.callbacks import LearningRateMonitor
    from lightning.pytorch.loggers import CSVLogger

    monitor = LearningRateMonitor("step", log_momentum=True, log_weight_decay=True)
    x = fit(callbacks=[monitor], logger=CSVLogger(tmp_path), log_every_n_steps=1)
    assert monitor.lrs == {"lr-FuzzyPolakRibiere": [1.0] * 4}
    assert torch.equal(x, fit())


@pytest.mark.filterwarnings("ignore")
def test_lightnings_gradient_scaler_is_refused():
    from lightning.pytorch.plugins import MixedPrecision

    with pytest.raises(InputError, match="GradScaler.*16-mixed"):
        fit(plugins=MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")))


@pytest.mark.parametrize("with_closure", [False, True])
def test_a_gradient_scaler_is_refused_unless_it_is_disabled(with_closure):
    x = start()
    optimizer = FuzzyPolakRibiere([x])
    scaler = torch.amp.GradScaler("cpu")

    def closure():
        loss = rosenbrock(x)
        scaler.scale(loss).backward()
        return loss

    before = closure()
    with pytest.raises(InputError, match="GradScaler.*drop the scaler"):
        scaler.step(optimizer, *[closure] * with_closure)
    scaler = torch.amp.GradScaler("cpu", enabled=False)
    scaler.step(optimizer, closure)
    assert rosenbrock(x) < before


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_resumes_to_the_same_bits(tmp_path):
    first, second = models = [torch.nn.ParameterList([start(), start()]) for _ in range(2)]
    optimizers = [FuzzyPolakRibiere(model.parameters()) for model in models]
    run(optimizers[0], lambda: sum(map(rosenbrock, first)), 5)
    checkpoint.save(get_optimizer_state_dict(first, optimizers[0]), checkpoint_id=tmp_path)
    checkpoint.load(state := get_optimizer_state_dict(second, optimizers[1]), checkpoint_id=tmp_path)
    set_optimizer_state_dict(second, optimizers[1], state)
    second.load_state_dict(first.state_dict())
    for model, optimizer in zip(models, optimizers, strict=True):
        run(optimizer, lambda model=model: sum(map(rosenbrock, model)), 5)
    assert torch.equal(first[0], second[0])


def test_the_config_trains_rules_that_leave_a_better_condition(tmp_path, capsys):
    options = ["--family.count", "10", "--family.validation_count", "10", "--training.epochs", "3"]
    assert main(["train", "--config", "optimizer_rules", *options], tmp_path) == 0
    words = capsys.readouterr().out.splitlines()[1].split()
    assert float(words[words.index("after") - 1]) < float(words[1])
    x = start()
    run(
        FuzzyPolakRibiere([x], NeuroFuzzyNetwork.load(tmp_path / "optimizer_rules/version_0/rules.json")),
        lambda: rosenbrock(x),
    )
    np.testing.assert_allclose(x.detach(), 1, atol=1e-6)


def test_a_common_lr_of_zero_is_no_convergence_and_groups_can_join_a_loaded_optimizer():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = nfnet.FuzzyPolakRibiere([{"params": [x], "lr": 0.0}])

    def closure():
        optimizer.zero_grad()
        (loss := (x - 3).square().sum()).backward()
        return loss

    optimizer.step(closure)
    assert optimizer.reason is None and not x.any()
    optimizer.load_state_dict(optimizer.state_dict())
    optimizer.add_param_group({"params": [torch.zeros(2, dtype=torch.float64, requires_grad=True)]})
    optimizer.param_groups[0]["lr"] = 1.0
    optimizer.step(closure)
    torch.testing.assert_close(x.detach(), torch.full_like(x, 3))


def test_a_system_on_images_has_an_image_as_x():
    x, b = torch.zeros(3, 4, dtype=torch.float64, requires_grad=True), torch.rand(3, 4, dtype=torch.float64)
    nfnet.FuzzyPolakRibiere([x], system=(nfnet.Operator(((3, 4), (3, 4)), lambda v: 2 * v), b)).step()
    torch.testing.assert_close(x.detach(), b / 2)


def test_an_lr_that_becomes_zero_holds_its_group_from_then_on():
    X = normal(30, 8)
    y = normal(30, seed=1)
    w = torch.zeros(6, dtype=X.dtype, requires_grad=True)
    held = torch.zeros(2, dtype=X.dtype, requires_grad=True)
    optimizer = FuzzyPolakRibiere([{"params": [w]}, {"params": [held]}], "neutral")

    def loss():
        return (X @ torch.cat([w, held]) - y).square().sum()

    run(optimizer, loss, 2)
    before = held.detach().clone()
    optimizer.param_groups[1]["lr"] = 0.0
    optimizer.param_groups[0]["lr"] = 1.0
    run(optimizer, loss, 2)
    assert torch.equal(held, before)


def test_rules_with_huge_conclusions_do_not_overflow_a_step():
    rules = "IF gradient is low THEN v is 1e-300\nIF gradient is high THEN v is 1e300"
    x = torch.tensor([1.0, 1e4], requires_grad=True)
    optimizer = FuzzyPolakRibiere([x], NeuroFuzzyNetwork.from_rules(rules, link="exp"))
    run(optimizer, lambda: x.square().sum(), 50)
    assert x.norm() < 1e-3
