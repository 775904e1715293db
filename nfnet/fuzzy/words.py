"""Rules as sentences: IF residual is large AND leverage is high THEN trust is 0.02."""

import re
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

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


class Condition(NamedTuple):
    """The clause "<name> is <label>"."""

    name: str
    label: str


class Slope(NamedTuple):
    """The slope of a rule's conclusion in the input of this name."""

    name: str
    value: float


class Rule(NamedTuple):
    """A sentence taken apart, with its names still as written."""

    text: str
    conditions: list[Condition]
    output: str
    value: float
    slopes: list[Slope]
    frozen: bool


def conclusions(network: RuleBase) -> list[float]:
    """Return what each rule concludes at its own centre, after the link."""
    scores = network.c.detach().cpu().double()
    if network.slopes is not None:
        centres = (network.m * network.mask).detach().cpu().double()
        scores = scores + (network.slopes.detach().cpu().double() * centres).sum(-1)
    return LINKS[network.link](scores).tolist()


def sentences(network: RuleBase) -> list[str]:
    """Put each rule in words, with the terms nearest to its centres."""
    terms = network.terms
    centres = network.m.tolist()
    reads = network.mask.tolist()
    frozen = network.frozen.tolist()
    slopes = None if network.slopes is None else network.slopes.tolist()
    lines = []
    for i, value in enumerate(conclusions(network)):
        conditions = [
            f"{name} is {nearest_term(terms[name], centres[i][j])}"
            for j, name in enumerate(network.inputs)
            if reads[i][j]
        ]
        premise = " AND ".join(conditions) if conditions else "anything"
        line = f"IF {premise} THEN {network.output} is {value:.3g}"
        if slopes is not None and any(slopes[i]):
            named = zip(network.inputs, slopes[i], strict=True)
            line += " WITH slopes " + ", ".join(f"{name} {slope:.3g}" for name, slope in named if slope)
        if frozen[i]:
            line += " [frozen]"
        lines.append(line)
    return lines


def parse(lines: str | Sequence[str]) -> list[Rule]:
    """Parse the rules in a text or a list of lines. Blank lines and those that start with # are skipped."""
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise InputError(f"the rules are {reprlib.repr(lines)}; give a text or a list of sentences")
    text = lines if isinstance(lines, str) else "\n".join(lines)
    tidy = (" ".join(line.split()) for line in text.lstrip("\ufeff").splitlines())
    rules = [_parse_line(line) for line in tidy if line and not line.startswith("#")]
    if not rules:
        raise InputError(f"there are no rules; {FORM}")
    return rules


def input_names(rules: list[Rule]) -> list[str]:
    """Return the inputs that the rules mention, in order of first use."""
    names: dict[str, str] = {}
    for rule in rules:
        for name, _ in [*rule.conditions, *rule.slopes]:
            names.setdefault(name.casefold(), name)
    return list(names.values())


def append_rules(data: dict[str, Any], terms: dict[str, Shapes], rules: list[Rule]) -> dict[str, Any]:
    """Append the rules to a network's plain data, in place, and return the data."""
    terms = dict(terms)
    for entry in data["inputs"]:
        name = entry["name"]
        # An input with the default terms may be spoken of as small or large instead of low or high.
        if entry["terms"] == list(LEVELS) and _is_given_a_size(name, rules):
            entry["terms"] = list(SIZES)
            terms[name] = dict(zip(SIZES, terms[name].values(), strict=True))
    for entry in data["rules"]:
        del entry["rule"]  # Its words may use the terms that were just replaced.
    for rule in rules:
        try:
            data["rules"].append(_as_entry(rule, terms, data["output"], data["link"]))
        except InputError as error:
            raise InputError(f"in {rule.text!r}: {error}") from None
    return data


def _is_given_a_size(name: str, rules: list[Rule]) -> bool:
    sizes = set(SIZES) - set(LEVELS)
    conditions = (condition for rule in rules for condition in rule.conditions)
    return any(
        each.name.casefold() == name.casefold() and each.label.casefold() in sizes for each in conditions
    )


def _parse_line(text: str) -> Rule:
    match = SENTENCE.fullmatch(text)
    if match is None:
        raise InputError(f"cannot read the rule {text!r}; {FORM}")
    conditions = _parse_conditions(match["conditions"], text)
    slopes = _parse_slopes(match["slopes"], text) if match["slopes"] else []
    return Rule(
        text=text,
        conditions=conditions,
        output=match["output"],
        value=_number(match["value"], text),
        slopes=slopes,
        frozen=bool(match["frozen"]),
    )


def _parse_conditions(premise: str, text: str) -> list[Condition]:
    if premise.casefold() == "anything":
        return []
    conditions = []
    for clause in re.split(r",? and ", premise, flags=re.IGNORECASE):
        parts = re.split(" is ", clause, flags=re.IGNORECASE)
        if len(parts) != 2:
            raise InputError(f"cannot read {clause!r} in {text!r}; {FORM}, with a rule for each OR")
        conditions.append(Condition(name=parts[0], label=parts[1]))
    return conditions


def _parse_slopes(listed: str, text: str) -> list[Slope]:
    slopes = []
    for part in listed.split(","):
        name, _, word = part.strip().rpartition(" ")
        slopes.append(Slope(name=name, value=_number(word, text)))
    return slopes


def _number(word: str, text: str) -> float:
    try:
        return finite(float(word), word)
    except ValueError:
        raise InputError(f"{word!r} in {text!r} is not a finite number; write one such as 0.02") from None


def _as_entry(rule: Rule, terms: dict[str, Shapes], output: str, link: str) -> dict[str, Any]:
    """Turn a rule into the numbers that a rule file holds for it."""
    _find(rule.output, [output], "output")
    shapes = {}
    slopes = {}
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
    # An input that the rule does not read is masked, so any centre and width will do for it.
    m, sigma = zip(*(shapes.get(name, (0.0, 1.0)) for name in terms), strict=True)
    all_slopes = [slopes.get(name, 0.0) for name in terms]
    # The words give the conclusion at the rule's centre, where the score is c + Σ_j slopes_j m_j.
    rise = sum(slope * centre for slope, centre in zip(all_slopes, m, strict=True))
    entry = {
        "frozen": rule.frozen,
        "c": score_for(rule.value, link) - rise,
        "m": list(m),
        "sigma": list(sigma),
        "mask": [name in shapes for name in terms],
    }
    if slopes:
        entry["slopes"] = all_slopes
    return entry


def _find(written: str, known: Iterable[str], kind: str) -> str:
    """Return the known name that is spelled as `written`, whatever its case."""
    for name in known:
        if name.casefold() == written.casefold():
            return name
    raise InputError(f"{written!r} is not a known {kind}; choose from {', '.join(known)}")
