"""The rules that training starts from: those of a file, those in words, and those placed on the data."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork, words
from nfnet.fuzzy.conventions import WEIGHT_TERMS
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.features import FEATURES, feature_names, features
from nfnet.solver.preconditioners.multilevel.rules import feature_places
from nfnet.training.config.schema import NetworkConfig
from nfnet.training.modules.multilevel_prior import STARTING_RULES

#: A family's rules read only these features by default, since they are computed before every solve.
FAMILY_INPUTS = ("relaxed_pivot", "pivot", "upper_sum", "lower_sum", "row_sum")


def resolved_network(
    config: NetworkConfig, family: bool = False, preconditioner: str = "sweep"
) -> NetworkConfig:
    """Return the config with its defaults written out. A rule file brings its own inputs and order."""
    if preconditioner == "multilevel":
        if config.rules or config.inputs or config.first_order is not None:
            raise InputError(
                "multilevel rules are written in network.prior; drop network.rules, .inputs and .first_order"
            )
        return config if config.start or config.prior else replace(config, prior=STARTING_RULES)
    if config.rules is None:
        config = replace(config, rules=_default_rule_count(config, family))
    if config.start:
        return config
    if config.inputs is None:
        config = replace(config, inputs=_default_inputs(config, family))
    if config.first_order is None:
        config = replace(config, first_order=family)
    return config


def _default_rule_count(config: NetworkConfig, family: bool) -> int:
    """Return the number of rules to place on the data, which is 0 if the user gives rules."""
    if config.start or config.prior:
        return 0
    return 6 if family else 8


def _default_inputs(config: NetworkConfig, family: bool) -> list[str]:
    """Return every feature for one system. A family gets a few, and those that its prior rules name."""
    if not family:
        return list(FEATURES)
    wanted = set(FAMILY_INPUTS)
    if config.prior:
        wanted |= {name.casefold() for name in words.input_names(words.parse(config.prior))}
    return [name for name in FEATURES if name in wanted]


def starting_network(
    config: NetworkConfig, forms: Sequence[Form], seed: int, preconditioner: str = "sweep"
) -> NeuroFuzzyNetwork:
    """Return step rules in double precision. Those placed on the features of `forms` give a weight of 1."""
    config = resolved_network(config, preconditioner=preconditioner)
    if preconditioner == "multilevel":
        return _multilevel_rules(config)
    with torch.random.fork_rng(devices=[]):
        network = given_rules(config).double() if config.start else _prior_rules(config)
        data = torch.cat([features(form, feature_names(network)).flatten(0, -2) for form in forms])
        if config.start or config.prior:
            network = _with_placed(network, config.rules or 0, data, seed)
        else:
            network.initialize(data, seed)
    if not config.start:
        network.observe(data)
    freeze(network, config.frozen)
    return network


def _multilevel_rules(config: NetworkConfig) -> NeuroFuzzyNetwork:
    network = given_rules(config) if config.start else NeuroFuzzyNetwork.from_rules(config.prior or "")
    feature_places(network)  # This raises if the rules read a feature that the levels do not have.
    freeze(network, config.frozen)
    return network.double()


def given_rules(config: NetworkConfig) -> NeuroFuzzyNetwork:
    """Return the rule file's rules, followed by the prior ones."""
    for key in ("inputs", "first_order"):
        if getattr(config, key) is not None:
            raise InputError(f"network.{key} is decided by the rule file in network.start; drop one of them")
    network = NeuroFuzzyNetwork.load(str(config.start))
    return network.with_rules(config.prior) if config.prior else network


def freeze(network: NeuroFuzzyNetwork, numbers: list[int] | None) -> None:
    """Keep the rules with these numbers, counted from 1, out of training."""
    for number in numbers or ():
        if not 1 <= number <= len(network.c):
            raise InputError(f"network.frozen names rule {number}; give numbers from 1 to {len(network.c)}")
        network.frozen[number - 1] = True


def _prior_rules(config: NetworkConfig) -> NeuroFuzzyNetwork:
    """Return the prior rules or, if there are none, as many blank rules as are to be placed."""
    names = config.inputs
    if not names or not set(names) <= set(FEATURES):
        raise InputError(f"network.inputs is {names}; choose from {', '.join(FEATURES)}")
    terms = {name: WEIGHT_TERMS[name] for name in names}
    if not config.prior:
        network = NeuroFuzzyNetwork(
            names, config.rules or 1, output="weight", link="exp", first_order=bool(config.first_order)
        )
        network.set_terms(terms)
        return network.double()
    network = NeuroFuzzyNetwork.from_rules(config.prior, names, output="weight", link="exp", terms=terms)
    if config.first_order and network.slopes is None:
        network.consequent.slopes = torch.nn.Parameter(torch.zeros_like(network.m))
    return network.double()


def _with_placed(network: NeuroFuzzyNetwork, count: int, data: torch.Tensor, seed: int) -> NeuroFuzzyNetwork:
    """Add `count` rules that are placed on the data, and leave the others where they are."""
    if count == 0:
        return network
    longer = network.with_rules([f"IF anything THEN {network.output} is 1"] * count)
    frozen = longer.frozen.clone()
    longer.frozen[:-count] = True  # `initialize` leaves frozen rules where they are.
    longer.initialize(data, seed)
    longer.frozen.copy_(frozen)
    return longer
