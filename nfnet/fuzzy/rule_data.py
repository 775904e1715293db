"""A network as plain, versioned data, and back with every field checked."""

import math
import reprlib
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy.rule_base import RuleBase, seen_range
from nfnet.fuzzy.vocabulary import Vocabulary, finite
from nfnet.fuzzy.words import sentences

Network = TypeVar("Network", bound=RuleBase)

FORMAT = "nfnet rules"
#: This is the version of the format. A file with a higher one is refused.
VERSION = 1
# These limits, which docs/rules.md promises, bound the time and the memory that a stranger's file can take.
MAX_INPUTS = 1024
MAX_RULES = 4096
MAX_MEMBERSHIPS = 2**17
DTYPES = ("float16", "bfloat16", "float32", "float64")


def encode(network: RuleBase) -> dict[str, Any]:
    """Describe a network in dicts, lists, strings and numbers that `decode` turns back into the same bits."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "dtype": str(network.c.dtype).removeprefix("torch."),
        "output": network.output,
        "link": network.link,
        "inputs": _encode_inputs(network),
        "rules": _encode_rules(network),
    }


def _encode_inputs(network: RuleBase) -> list[dict[str, Any]]:
    seen = torch.stack(seen_range(network), -1)
    return [
        {
            "name": name,
            "seen": [None if math.isinf(bound) else bound for bound in _short_floats(seen[j])],
            "span": _short_floats(network.span[j]),
            "terms": _encode_terms(vocabulary),
        }
        for j, (name, vocabulary) in enumerate(network._vocabularies.items())
    ]


def _encode_terms(vocabulary: Vocabulary) -> list[str] | dict[str, list[float]]:
    if isinstance(vocabulary, dict):
        return {label: list(shape) for label, shape in vocabulary.items()}
    return list(vocabulary)


def _encode_rules(network: RuleBase) -> list[dict[str, Any]]:
    c = _short_floats(network.c)
    frozen = network.frozen.tolist()
    mask = network.mask.tolist()
    entries = []
    for i, sentence in enumerate(sentences(network)):
        entry = {
            "rule": sentence,
            "frozen": frozen[i],
            "c": c[i],
            "m": _short_floats(network.m[i]),
            "sigma": _short_floats(network.sigma[i]),
            "mask": mask[i],
        }
        if network.slopes is not None:
            entry["slopes"] = _short_floats(network.slopes[i])
        entries.append(entry)
    return entries


def decode(data: Any, kind: type[Network]) -> Network:
    """Build a network of the class `kind` from data that may come from anyone's file."""
    _check_header(data)
    inputs = _entries(data, "inputs", MAX_INPUTS)
    rules = _entries(data, "rules", MAX_RULES)
    if len(inputs) * len(rules) > MAX_MEMBERSHIPS:
        raise InputError(f"inputs times rules exceeds {MAX_MEMBERSHIPS}; use fewer of either")
    for j, entry in enumerate(inputs, 1):
        _check_keys(entry, f"input {j}", ("name", "seen", "span", "terms"))
    for i, entry in enumerate(rules, 1):
        _check_keys(entry, f"rule {i}", ("frozen", "c", "m", "sigma", "mask"), ("rule", "slopes"))

    with torch.random.fork_rng(devices=[]), torch.device("cpu"):  # Loading must not shift a seeded run.
        network = kind(
            [entry["name"] for entry in inputs],
            len(rules),
            output=data["output"],
            link=data["link"],
            first_order=any("slopes" in entry for entry in rules),
        ).to(getattr(torch, data["dtype"]))
    network.set_terms({entry["name"]: entry["terms"] for entry in inputs})
    for j, entry in enumerate(inputs):
        _fill_input(network, j, entry)
    for i, entry in enumerate(rules):
        _fill_rule(network, i, entry)
    _check_words(network, rules)
    return network


def _check_words(network: RuleBase, rules: list[Mapping[str, Any]]) -> None:
    """Refuse a rule whose words were edited. Only its numbers count, so the edit would have no effect."""
    for i, (entry, sentence) in enumerate(zip(rules, sentences(network), strict=True), 1):
        written = entry.get("rule", sentence)
        if not isinstance(written, str) or written.casefold().split() != sentence.casefold().split():
            raise InputError(
                f"the words of rule {i} disagree with its numbers, which say {sentence!r}; "
                'edit the numbers and delete its "rule" line'
            )


def _short_floats(values: Tensor) -> list[float]:
    """Round each value to few digits where those give the same bits back: 0.1, not 0.10000000149011612."""
    exact = values.tolist()
    if values.dtype == torch.float64:
        return exact
    # Seven digits identify most float32 numbers, and nine identify all.
    seven_digits = [float(f"{value:.7g}") for value in exact]
    suffices = (values.new_tensor(seven_digits) == values).tolist()
    return [seven_digits[k] if suffices[k] else float(f"{value:.9g}") for k, value in enumerate(exact)]


def _check_header(data: Any) -> None:
    if not isinstance(data, Mapping) or data.get("format") != FORMAT:
        raise InputError(f'there is no "format": "{FORMAT}"; give rules that NeuroFuzzyNetwork saved')
    version = data.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f'"version" is {reprlib.repr(version)}; set it to {VERSION}')
    if version > VERSION:
        raise InputError(
            f"the rules have version {reprlib.repr(version)}, newer than {VERSION}; upgrade nfnet"
        )
    _check_keys(data, "the top level", ("format", "version", "dtype", "output", "link", "inputs", "rules"))
    if data["dtype"] not in DTYPES:
        raise InputError(f'"dtype" is {reprlib.repr(data["dtype"])}; choose from {", ".join(DTYPES)}')


def _check_keys(entry: Any, where: str, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(entry, Mapping):
        raise InputError(f"{where} is {reprlib.repr(entry)}; give an object with {', '.join(required)}")
    for key in entry:
        if key not in required + optional:
            known = ", ".join(required + optional)
            raise InputError(f"{where} has the unknown key {reprlib.repr(key)}; choose from {known}")
    for key in required:
        if key not in entry:
            raise InputError(f'{where} has no "{key}"; add it')


def _entries(data: Mapping[str, Any], key: str, limit: int) -> list[Any]:
    if not isinstance(data[key], list) or not 1 <= len(data[key]) <= limit:
        raise InputError(f'"{key}" is not a list of 1 to {limit} entries; give one')
    return data[key]


@torch.no_grad()
def _fill(target: Tensor, values: Any, where: str) -> None:
    """Copy a list from the file into a tensor, unless its length or one of its values does not fit."""
    if not isinstance(values, list) or len(values) != target.numel():
        raise InputError(f"{where} is {reprlib.repr(values)}; give a list of {target.numel()} values")
    if target.dtype != torch.bool:
        values = [finite(value, where) for value in values]
    elif not all(isinstance(value, bool) for value in values):
        raise InputError(f"{where} holds {reprlib.repr(values)}; use true or false")
    target.copy_(target.new_tensor(values).reshape(target.shape))
    if not target.isfinite().all():
        raise InputError(f"{where} is too large for {target.dtype}; use smaller numbers or float64")


def _fill_input(network: RuleBase, j: int, entry: Mapping[str, Any]) -> None:
    name = network.inputs[j]
    seen = entry["seen"]
    if not isinstance(seen, list) or len(seen) != 2:
        raise InputError(
            f'"seen" of {name!r} is {reprlib.repr(seen)}; give [low, high], with null for no bound'
        )
    for bounds, value in zip((network.low, network.high), seen, strict=True):
        if value is not None:
            _fill(bounds[j], [value], f'"seen" of {name!r}')
    _fill(network.span[j], entry["span"], f'"span" of {name!r}')
    if network.low[j] > network.high[j] or network.span[j, 0] > network.span[j, 1]:
        raise InputError(f'"seen" or "span" of {name!r} runs backwards; give the low end first')


def _fill_rule(network: RuleBase, i: int, entry: Mapping[str, Any]) -> None:
    for key in ("frozen", "c", "m", "sigma", "mask", "slopes"):
        if key in entry:
            target = getattr(network, key).detach()[i]
            values = entry[key] if target.ndim else [entry[key]]
            _fill(target, values, f'"{key}" of rule {i + 1}')
