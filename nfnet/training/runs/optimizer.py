"""A run that trains the optimizer's rules."""

from dataclasses import replace
from pathlib import Path

import torch

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.optim.weights import feature_names, reads_every_step
from nfnet.training.config.files import save_config
from nfnet.training.config.schema import Config, NetworkConfig
from nfnet.training.data.family_source import VALIDATION_SEED_OFFSET
from nfnet.training.data.losses import generate
from nfnet.training.modules.optimizer_rules import PRIOR_RULES, OptimizerRules, State, visit
from nfnet.training.modules.starting_rules import freeze, given_rules
from nfnet.training.modules.trainer import run_module
from nfnet.training.reporting import board
from nfnet.training.runs.family import RulesReport

#: The rules are trained for this many epochs, unless the config says otherwise.
_EPOCHS = 10


def _states_by_loss(network: NeuroFuzzyNetwork, count: int, seed: int) -> list[list[State]]:
    """Return the states that the rules visit on each of `count` losses, leaving out a loss that has none."""
    visits = [visit(loss, network) for loss in generate(count, seed)]
    return [states for states in visits if states]


def run_optimizer(config: Config, logs: Path) -> RulesReport:
    network = _starting_rules(config.network)
    epochs = _EPOCHS if config.training.epochs is None else config.training.epochs
    logger = board.new_logger(Path(config.logs or logs), str(config.name))
    folder = Path(logger.log_dir)
    save_config(replace(config, training=replace(config.training, epochs=epochs)), folder / "config.yaml")
    batches = _states_by_loss(network, config.family.count, config.seed)
    validation_count = config.family.validation_count or max(1, config.family.count // 5)
    validation = _states_by_loss(network, validation_count, config.seed + VALIDATION_SEED_OFFSET)
    held_out = [state for states in validation for state in states]
    module = OptimizerRules(network, config.training.learning_rate, epochs * len(batches))
    before = module.excess(held_out).exp().item()
    run_module(module, batches, epochs, "Training", logger)
    with torch.no_grad():
        after = module.excess(held_out).exp().item()
    network.save(folder / "rules.json")
    board.log_rules(logger, network)
    logger.finalize("success")
    summary = (
        f"Training  {epochs} epochs on {len(batches)} generated losses\n"
        f"Condition {before:.2f} times the best weights' before, and {after:.2f} after (on losses held out)"
    )
    return RulesReport(f"{summary}\n\n{network.describe()}", folder)


def _starting_rules(config: NetworkConfig) -> NeuroFuzzyNetwork:
    if config.rules or config.inputs or config.first_order is not None:
        raise InputError(
            "the optimizer's rules start from words or a file; use network.prior or network.start"
        )
    network = (
        given_rules(config) if config.start else NeuroFuzzyNetwork.from_rules(config.prior or PRIOR_RULES)
    )
    feature_names(network)  # This raises if the rules read a feature that the optimizer does not have.
    if network.slopes is None or not reads_every_step(network):
        raise InputError("training sets the rules' slopes; end a rule in, say, WITH slopes stiffness -2")
    freeze(network, config.frozen)
    return network.double()
