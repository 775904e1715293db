"""A run on a family: train the rules and record it all."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.training.config.files import save_config
from nfnet.training.config.schema import Config
from nfnet.training.data.family_source import load_family
from nfnet.training.data.members import TOL, Member
from nfnet.training.evaluation.comparison import Comparison
from nfnet.training.modules import ddp
from nfnet.training.modules.family_weights import EPOCHS, FamilyWeights, default_steps
from nfnet.training.modules.starting_rules import resolved_network, starting_network
from nfnet.training.reporting import board
from nfnet.training.runs.fit import members_of, train_family

CHECKPOINT = "checkpoint.pt"


@dataclass(frozen=True)
class RulesReport:
    """The outcome of a run that gives rules and no solution."""

    summary: str
    folder: Path
    broke_down: bool = False


class _Log(Callback):
    """This draws the charts by epoch. In a resumed run, that of validation shows the earlier epochs too."""

    def __init__(self, logger: TensorBoardLogger) -> None:
        self.logger = logger
        self.logged = 0

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.catch_up(pl_module)
        board.log_parameters(self.logger, pl_module.network, pl_module.progress.epochs)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if not pl_module.broke_down and pl_module.loss.update_called:
            epoch = pl_module.progress.epochs + 1
            self.logger.experiment.add_scalar("2 training/loss by epoch", pl_module.loss.compute(), epoch)

    def catch_up(self, module: FamilyWeights) -> None:
        steps = module.progress.steps
        for epoch in range(self.logged, len(steps)):
            self.logger.experiment.add_scalar("1 validation/steps by epoch", steps[epoch], epoch)
        self.logged = len(steps)


def run_family(config: Config, logs: Path) -> RulesReport | None:
    """Train on the config's family. Under DDP, only the first process writes and returns a report."""
    config = _resolved(config)
    placement = ddp.placement(config.training)
    module = _module_for(config)
    if not ddp.is_first(config.training):
        with ddp.noticing_lost_processes(config.training):
            train_family(module, (), placement)
        return None

    logger = board.new_logger(Path(config.logs or logs), str(config.name))
    folder = Path(logger.log_dir)
    save_config(replace(config, resume=None), folder / "config.yaml")
    module.checkpoint = folder / CHECKPOINT
    if module.progress.costs:  # A resumed run gets its own checkpoint even if no epoch is left.
        module.save_progress()
    log = _Log(logger)
    with ddp.noticing_lost_processes(config.training):
        network = train_family(module, [log], placement)
    network.save(folder / "rules.json")

    summary = _summary(module)
    progress = module.progress
    log.catch_up(module)
    board.log_rules(logger, network)
    if config.solver.preconditioner == "multilevel":
        _log_levels(logger, network, module.held_out[0])
    board.log_text(logger, "summary", summary)
    board.log_hyperparameters(logger, config, {"validation steps": progress.steps[progress.best]})
    logger.finalize("success")
    return RulesReport(summary, folder, module.broke_down)


def _module_for(config: Config) -> FamilyWeights:
    """Load the family and the starting rules, and the checkpoint if the run resumes."""
    training, validation = members_of(load_family(config.family, config.seed), config.solver, config.seed)
    forms = [member.form for member in training]
    network = starting_network(config.network, forms, config.seed, config.solver.preconditioner)
    module = FamilyWeights(network, training, validation, config.training, config.seed)
    if config.resume is not None:
        source = Path(config.resume)
        module.resume(source / CHECKPOINT if source.is_dir() else source)
    module.resumed_after = module.progress.epochs
    return module


@torch.no_grad()
def _log_levels(logger: TensorBoardLogger, network: NeuroFuzzyNetwork, member: Member) -> None:
    """Log the levels of one matrix, and its residual by step with and without the rules and the levels."""
    solutions = {
        "trained rules": member.solve(network),
        "neutral rules": member.solve("neutral"),
        "Jacobi": member.solve("neutral", "diagonal"),
    }
    histories = {name: solution.history.numpy() for name, solution in solutions.items()}
    curves = {name: history / history[0] for name, history in histories.items()}
    board.log_comparison(logger, Comparison(curves, least=0.0, goal=member.solver.tol or TOL), told_apart=2)
    board.log_text(logger, "levels", str(Multilevel(member.form, network)))


def _resolved(config: Config) -> Config:
    """Return the config with its defaults written out, so that the saved one repeats the run."""
    given = config.training
    epochs = EPOCHS if given.epochs is None else given.epochs
    training = replace(
        given,
        optimizer=given.optimizer or "adam",
        epochs=epochs,
        steps=given.steps or default_steps(config.solver.preconditioner),
    )
    return replace(
        config,
        network=resolved_network(config.network, family=True, preconditioner=config.solver.preconditioner),
        training=training,
    )


def _summary(module: FamilyWeights) -> str:
    progress = module.progress
    story = f"{progress.epochs} of {module.epochs} epochs"
    if module.resumed_after:
        story += f", resumed after {module.resumed_after}"
    if module.broke_down:
        story += "; the loss then became NaN"
    elif progress.epochs < module.epochs:
        story += f"; stopped after {module.config.patience} without a gain"
    kept = (
        f"the rules of epoch {progress.best}"
        if progress.best
        else "the starting rules, since none did better"
    )
    rows = {
        "Family": f"{len(module.members)} to train on, {len(module.held_out)} held out",
        "Training": story,
        "Kept": kept,
        "Steps": f"{progress.steps[0]:.1f} before and {progress.steps[progress.best]:.1f} after "
        "(geometric mean over those held out)",
    }
    return "\n".join([*(f"{name:<10}{text}" for name, text in rows.items()), "", module.network.describe()])
