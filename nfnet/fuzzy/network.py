"""The network as users have it: its rules in words, and its files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import rule_data, rule_file, words
from nfnet.fuzzy.conventions import convention_for
from nfnet.fuzzy.links import Link
from nfnet.fuzzy.rule_base import RuleBase, widen
from nfnet.fuzzy.vocabulary import Terms

# `explain` prints whole percentages, so it passes over a share that would round to 0%.
_LEAST_SHOWN = 0.005


class NeuroFuzzyNetwork(RuleBase):
    """A Takagi-Sugeno-Kang fuzzy system with Gaussian memberships, from (..., inputs) to (...).

    The output is link(Σ_i v_i c_i), where v_i ∝ Π_j exp(-(x_j - m_ij)² / σ_ij²) sums to 1. It is finite
    for any finite input. Without gradients, memory grows as the input does; with them, `rules` times faster.

    Args:
        inputs: the inputs' names, or their number n for x1 to xn.
        rules: the number of rules.
        output: the output's name.
        link: "exp" keeps the output positive, and "sigmoid" keeps it in [0, 1].
        first_order: give each rule's conclusion a slope in each input.

    Set `frozen[i] = True` to keep rule i in training, and `mask[i, j] = False` to make it ignore input j.
    """

    def describe(self) -> str:
        """Return the rules in words, one a line."""
        return "\n".join(words.sentences(self))

    def __str__(self) -> str:
        return self.describe()

    @torch.no_grad()
    def explain(self, x: Tensor | Sequence[float]) -> str:
        """Describe the output for one input, and the rules of strength 0.5% or more, strongest first."""
        point = self._checked(x if isinstance(x, Tensor) else self.c.new_tensor(x))
        if point.ndim != 1 or not point.isfinite().all():
            raise InputError("explain takes one row of finite values; use strengths for a batch")
        heading = f"{self.output} is {float(self(point)):.3g}"
        familiarity = float(self._familiarity(widen(point)))
        if familiarity < 1 - _LEAST_SHOWN:
            heading += f" (the input is outside the seen range, so the rules count {familiarity:.0%})"
        strengths = self.strengths(point).tolist()
        sentences = words.sentences(self)
        order = sorted(range(len(strengths)), key=lambda i: -strengths[i])
        fired = [i for i in order if strengths[i] >= _LEAST_SHOWN]
        if not fired:
            fired = order[:1]
        return "\n".join([heading, *(f"{strengths[i]:5.0%}  {sentences[i]}" for i in fired)])

    @classmethod
    def from_rules(
        cls,
        lines: str | Sequence[str],
        inputs: int | Sequence[str] | None = None,
        *,
        output: str | None = None,
        link: Link | None = None,
        terms: Mapping[str, Terms] | None = None,
    ) -> Self:
        """Build a network from rules such as "IF residual is large THEN trust is 0.02 [frozen]".

        Without `inputs` and `output`, the names are those in the rules, in order of first use. Rules
        for `weight` or `trust` get the link and terms that the solver means by those.
        """
        rules = words.parse(lines)
        names = words.input_names(rules) if inputs is None else inputs
        output = rules[0].output if output is None else output
        usual = convention_for(output)
        with torch.random.fork_rng(devices=[]):
            blank = cls(names, 1, output=output, link=link or usual.link)
        blank.set_terms({name: usual.terms[name] for name in blank.inputs if name in usual.terms})
        blank.set_terms({} if terms is None else terms)
        without_rules: dict[str, Any] = blank.to_dict() | {"rules": []}
        return cls.from_dict(words.append_rules(without_rules, blank.terms, rules))

    def with_rules(self, lines: str | Sequence[str]) -> Self:
        """Return a new network with these rules, written in this one's terms, after the existing ones."""
        data = words.append_rules(self.to_dict(), self.terms, words.parse(lines))
        return self.from_dict(data).to(self.c.device)

    def to_dict(self) -> dict[str, Any]:
        """Return the whole network as plain data, which is the content of a rule file."""
        return rule_data.encode(self)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Rebuild the network that `to_dict` described, bit for bit, on the CPU."""
        return rule_data.decode(data, cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON rule file. A failed write leaves an existing file as it was."""
        data = self.to_dict()
        self.from_dict(data)  # Never replace good rules by a file that would not load.
        rule_file.write(data, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a rule file. It holds data only, so no code runs."""
        try:
            return cls.from_dict(rule_file.read(path))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
