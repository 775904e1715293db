"""A run on one system: train the rules, solve, compare, and record it all."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger

from nfnet.arguments.options import Options
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.io import write
from nfnet.optim.scaled_system import ScaledSystem
from nfnet.solver.reporting.status import Status
from nfnet.training.config.files import save_config
from nfnet.training.config.schema import Config
from nfnet.training.data.given_system import GivenSystem, length
from nfnet.training.evaluation.best_answer import Answer, cost_of, reach_answer
from nfnet.training.evaluation.comparison import compare, counted, curve_of
from nfnet.training.modules.metrics import FLOOR
from nfnet.training.modules.optimizer_steps import solve_given
from nfnet.training.modules.starting_rules import resolved_network, starting_network
from nfnet.training.modules.step_weights import KeepBest, Sample, StepWeights
from nfnet.training.modules.trainer import run_module
from nfnet.training.reporting import board
from nfnet.training.reporting.summary import Report

#: A residual below this share of ‖b‖, or of ‖|A| |x|‖, is put down to rounding and not to a misfit.
_ROUNDING = 1e-12


def run_system(config: Config, system: GivenSystem, logs: Path) -> Report:
    """Make a run in a new folder within `logs`, unless the config names another place."""
    solver = config.solver
    scaled = ScaledSystem(system.A, system.b, Options(assume=solver.assume))
    form = scaled.form(solver.preconditioner)
    sample = Sample(form, form.descent(scaled.b))
    untrained = starting_network(config.network, [form], config.seed, solver.preconditioner)
    config = _resolved(config, system, sample)
    logger = board.new_logger(Path(config.logs or logs), str(config.name))
    folder = Path(logger.log_dir)
    save_config(config, folder / "config.yaml")

    network = copy.deepcopy(untrained)
    training = _train(network, sample, config, logger)
    network.save(folder / "rules.json")
    before = solve_given(system, solver, "Solving, untrained", network=untrained)
    after = solve_given(system, solver, "Solving, trained", network=network)
    training_did_harm = cost_of(after) > cost_of(before)
    if training_did_harm:
        training += "; the whole solve was no better for it, so the untrained rules are kept"
        network = untrained
        network.save(folder / "rules.json")
    answer = reach_answer(system, network, solver, before if training_did_harm else after)
    if answer.x.isfinite().all():
        name = "solution.csv" if answer.status is Status.CONVERGED else "unconverged.csv"
        write(folder / name, answer.x)

    curves = {
        "trained network": curve_of(system, after) if training_did_harm else answer.curve,
        "untrained network": curve_of(system, before),
    }
    least = _relative_residual(system, answer) if _misfits(system, config, answer) else 0.0
    comparison = compare(system, solver, network, curves, least)
    report = Report(system=system, training=training, answer=answer, comparison=comparison, folder=folder)
    _log_report(logger, config, network, report)
    return report


def _relative_residual(system: GivenSystem, answer: Answer) -> float:
    return length(system.residual(answer.x)) / system.b_norm


def _log_report(
    logger: TensorBoardLogger, config: Config, network: NeuroFuzzyNetwork, report: Report
) -> None:
    board.log_comparison(logger, report.comparison)
    board.log_rules(logger, network)
    board.log_text(logger, "summary", report.summary())
    results = {
        "steps": report.answer.steps,
        "log10 residual": np.log10(max(_relative_residual(report.system, report.answer), FLOOR)),
        "converged": report.converged,
    }
    board.log_hyperparameters(logger, config, results)
    logger.finalize("success")


def _misfits(system: GivenSystem, config: Config, answer: Answer) -> bool:
    """Tell whether the answer converged with a residual that neither tol nor rounding explains."""
    rounding = _ROUNDING * length(abs(system.A) @ answer.x.abs().numpy())
    allowed = rounding + max(config.solver.tol or 0.0, _ROUNDING) * system.b_norm
    return answer.status is Status.CONVERGED and length(system.residual(answer.x)) > allowed


def _default_steps(system: GivenSystem, work: int) -> int:
    """Return the steps to unroll: fewer on a large system, whose backward pass must keep every one."""
    affordable = 20 if work < 1e6 else 5
    # Any weights finish in as many steps as A's shorter side, so there is something to learn only in fewer.
    return min(affordable, max(1, min(system.A.shape) - 1))


def _default_epochs(steps: int, work: int) -> int:
    """Return the epochs that take about as long as 1,200 unrolled steps on a tiny system, from 8 to 150."""
    cost_of_step = 1 + work / 1e5
    return int(np.clip(1200 / steps / cost_of_step, 8, 150))


def _resolved(config: Config, system: GivenSystem, sample: Sample) -> Config:
    """Return the config with the choices that depend on the system, or on this release, written out."""
    work = system.entries + sample.form.triangle.lower.values.numel()  # AᴴA can be far fuller than A.
    steps = config.training.steps or _default_steps(system, work)
    epochs = _default_epochs(steps, work) if config.training.epochs is None else config.training.epochs
    optimizer = config.training.optimizer or "backpropagation"
    return replace(
        config,
        network=resolved_network(config.network, preconditioner=config.solver.preconditioner),
        training=replace(config.training, optimizer=optimizer, steps=steps, epochs=epochs),
    )


def _train(network: NeuroFuzzyNetwork, sample: Sample, config: Config, logger: TensorBoardLogger) -> str:
    """Train in place, and say how it went."""
    epochs = config.training.epochs
    steps = config.training.steps
    if not epochs or not steps:
        return "none"
    best = KeepBest(network)
    module = StepWeights(network, config.solver.preconditioner, steps, config.training)
    run_module(module, [sample], epochs, "Training", logger, [best, board.TrainingLog(logger)])
    done = len(best.losses)
    board.log_parameters(logger, network, done)
    story = "1 epoch" if done == 1 else f"{done} epochs"
    story += f" through {counted(steps)} took the loss from {best.losses[0]:.2f} to {best.best:.2f}"
    if best.broke_down:
        story += "; it then became NaN, so lower the learning rates"
    return story
