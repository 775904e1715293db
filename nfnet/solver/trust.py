"""Equation trust."""

from torch import Tensor

from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.solver.arguments import Arguments
from nfnet.solver.derivatives import Solved
from nfnet.solver.options import Options


def trust_network(robust: bool | NeuroFuzzyNetwork) -> NeuroFuzzyNetwork | None:
    if robust is False:
        return None
    raise NotImplementedError("robust solves are not built yet")


def solve_robust(
    arguments: Arguments, options: Options, network: NeuroFuzzyNetwork
) -> tuple[Solved, str, Tensor]:
    raise NotImplementedError("robust solves are not built yet")
