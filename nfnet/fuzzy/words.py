"""Rules as sentences: IF residual is large AND leverage is high THEN trust is 0.02."""

import re
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch

from nfnet.errors import InputError
from nfnet.fuzzy.links import LINKS, score_for
from nfnet.fuzzy.rule_base import RuleBase
from nfnet.fuzzy.vocabulary import LEVELS, SIZES, Shapes, finite, nearest_term

SENTENCE = re.compile(
    r"if (?P<conditions>.+?),? then (?P<output>.+?) is (?P<value>\S+?)"
    r"(?: with slopes (?P<slopes>.+?))?\.?(?P<frozen> \[frozen\])?",
    re.IGNORECASE,
)
FORM = "write IF <input> is <term> AND ... THEN <output> is <number>"


class Rule(NamedTuple):
    """A sentence taken apart, with its names still as written."""

    text: str
    conditions: list[tuple[str, str]]
    output: str
    value: float
    slopes: list[tuple[str, float]]
    frozen: bool


def conclusions(network: RuleBase) -> list[float]:
    """What each rule concludes at its own centre, after the link."""
    scores = network.c.detach().cpu().double()
    if network.slopes is not None:
        centres = (network.m * network.mask).detach().cpu().double()
        scores = scores + (network.slopes.detach().cpu().double() * centres).sum(-1)
    return LINKS[network.link](scores).tolist()


def sentences(network: RuleBase) -> list[str]:
    """Each rule in the terms nearest to its centres."""
    terms, centres, mask = network.terms, network.m.tolist(), network.mask.tolist()
    slopes = (torch.zeros_like(network.m) if network.slopes is None else network.slopes).tolist()
    lines = []
    for i, (value, frozen) in enumerate(zip(conclusions(network), network.frozen.tolist(), strict=True)):
        conditions, tilts = [], []
        for name, centre, reads, slope in zip(network.inputs, centres[i], mask[i], slopes[i], strict=True):
            if reads:
                conditions.append(f"{name} is {nearest_term(terms[name], centre)}")
            if slope:
                tilts.append(f"{name} {slope:.3g}")
        lines.append(
            f"IF {' AND '.join(conditions) or 'anything'} THEN {network.output} is {value:.3g}"
            + (f" WITH slopes {', '.join(tilts)}" if tilts else "")
            + (" [frozen]" if frozen else "")
        )
    return lines


def parse(lines: str | Sequence[str]) -> list[Rule]:
    """The rules in a text or a list of lines. Blank lines and those that start with # are skipped."""
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise InputError(f"the rules are {reprlib.repr(lines)}; give a text or a list of sentences")
    text = lines if isinstance(lines, str) else "\n".join(lines)
    tidy = (" ".join(line.split()) for line in text.lstrip("\ufeff").splitlines())
    rules = [_parse_line(line) for line in tidy if line and not line.startswith("#")]
    if not rules:
        raise InputError(f"there are no rules; {FORM}")
    return rules


def input_names(rules: list[Rule]) -> list[str]:
    """The inputs that the rules mention, in order of first use."""
    names: dict[str, str] = {}
    for rule in rules:
        for name, _ in [*rule.conditions, *rule.slopes]:
            names.setdefault(name.casefold(), name)
    return list(names.values())


def extended(data: dict[str, Any], terms: dict[str, Shapes], rules: list[Rule]) -> dict[str, Any]:
    """A network's plain data with the rules appended."""
    terms = dict(terms)
    used = {(name.casefold(), label.casefold()) for rule in rules for name, label in rule.conditions}
    for entry in data["inputs"]:
        # An input with the default terms may be spoken of as small or large instead of low or high.
        name, sizes = entry["name"], set(SIZES) - set(LEVELS)
        if entry["terms"] == list(LEVELS) and any((name.casefold(), label) in used for label in sizes):
            entry["terms"] = list(SIZES)
            terms[name] = dict(zip(SIZES, terms[name].values(), strict=True))
    for entry in data["rules"]:
        del entry["rule"]
    for rule in rules:
        try:
            data["rules"].append(_numbers(rule, terms, data["output"], data["link"]))
        except InputError as error:
            raise InputError(f"in {rule.text!r}: {error}") from None
    return data


def _parse_line(text: str) -> Rule:
    match = SENTENCE.fullmatch(text)
    if match is None:
        raise InputError(f"cannot read the rule {text!r}; {FORM}")
    conditions = []
    if match["conditions"].casefold() != "anything":
        for clause in re.split(r",? and ", match["conditions"], flags=re.IGNORECASE):
            parts = re.split(" is ", clause, flags=re.IGNORECASE)
            if len(parts) != 2:
                raise InputError(f"cannot read {clause!r} in {text!r}; {FORM}, with a rule for each OR")
            conditions.append((parts[0], parts[1]))
    tilts = [part.strip().rpartition(" ") for part in match["slopes"].split(",")] if match["slopes"] else []
    slopes = [(name, _number(value, text)) for name, _, value in tilts]
    return Rule(
        text, conditions, match["output"], _number(match["value"], text), slopes, bool(match["frozen"])
    )


def _number(word: str, text: str) -> float:
    try:
        return finite(float(word), word)
    except ValueError:
        raise InputError(f"{word!r} in {text!r} is not a finite number; write one such as 0.02") from None


def _numbers(rule: Rule, terms: dict[str, Shapes], output: str, link: str) -> dict[str, Any]:
    _find(rule.output, [output], "output")
    shapes, slopes = {}, {}
    for written, label in rule.conditions:
        name = _find(written, terms, "input")
        if name in shapes:
            raise InputError(f"{name!r} has two conditions; keep one, or write two rules")
        shapes[name] = terms[name][_find(label, terms[name], f"term for {name!r}")]
    for written, slope in rule.slopes:
        name = _find(written, terms, "input")
        if name in slopes:
            raise InputError(f"{name!r} has two slopes; keep one")
        slopes[name] = slope
    m, sigma = zip(*(shapes.get(name, (0.0, 1.0)) for name in terms), strict=True)
    tilts = [slopes.get(name, 0.0) for name in terms]
    entry = {
        "frozen": rule.frozen,
        "c": score_for(rule.value, link) - sum(tilt * centre for tilt, centre in zip(tilts, m, strict=True)),
        "m": list(m),
        "sigma": list(sigma),
        "mask": [name in shapes for name in terms],
    }
    return entry | {"slopes": tilts} if slopes else entry


def _find(written: str, known: Iterable[str], kind: str) -> str:
    for name in known:
        if name.casefold() == written.casefold():
            return name
    raise InputError(f"{written!r} is not a known {kind}; choose from {', '.join(known)}")
