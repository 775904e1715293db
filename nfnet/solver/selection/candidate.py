"""One row of a table of methods."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from nfnet.solver.interfaces.method import Method
from nfnet.solver.reporting.route import HandOver
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection.traits import Traits

Condition = Callable[[Traits], bool]


class Until(NamedTuple):
    """When an iteration hands over to the next candidate, although it has not failed."""

    #: This says that the time has come, given the steps so far and a forecast of those that remain.
    is_due: Callable[[Traits, int, float], bool]
    #: The number of steps after which it is first asked.
    first_check: int


class Candidate(NamedTuple):
    #: The method's name in a route. `{N}` stands for AᴴA or AAᴴ.
    name: str
    #: All of these must hold. They are asked in order, and only when the candidate's turn has come.
    when: Sequence[Condition]
    #: This sets the method up.
    build: Callable[[Traits], Method]
    until: Until | None = None
    #: The candidate is skipped if the method before it ended for this reason, since it could do no better.
    unless_after: Status | HandOver | None = None
    #: Whether it declines some right-hand sides. Then later solves still try the candidates before it.
    partial: bool = False
    #: Whether heavy rows can hide the light ones from it; see `repairs`.
    needs_even_rows: bool = False
    #: Whether it is for an N that looks singular, as very uneven rows alone can make it look.
    for_singular: bool = False

    def suits(self, traits: Traits) -> bool:
        return all(condition(traits) for condition in self.when)


Table = tuple[Candidate, ...]
