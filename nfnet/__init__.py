"""A neuro-fuzzy solver for linear systems, as a PyTorch layer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nfnet import old_names

if TYPE_CHECKING:
    from nfnet import io, training
    from nfnet.api import System, prepare, solve
    from nfnet.errors import ConvergenceError, ConvergenceWarning, InputError
    from nfnet.fitting.robust.knowledge import Trust
    from nfnet.fuzzy import NeuroFuzzyNetwork
    from nfnet.layer import NeuroFuzzySolver
    from nfnet.operators.operator import Operator
    from nfnet.operators.sharded import Sharded
    from nfnet.optim import FuzzyPolakRibiere
    from nfnet.solution import Solution
    from nfnet.solver.reporting.status import Status

old_names.install()

__version__ = "0.1.0"
__all__ = [
    "ConvergenceError",
    "ConvergenceWarning",
    "FuzzyPolakRibiere",
    "InputError",
    "NeuroFuzzyNetwork",
    "NeuroFuzzySolver",
    "Operator",
    "Sharded",
    "Solution",
    "Status",
    "System",
    "Trust",
    "io",
    "prepare",
    "solve",
    "training",
]

# Names load on first use, so that `nfnet --help` does not wait for torch.
_HOMES = {
    "ConvergenceError": "errors",
    "ConvergenceWarning": "errors",
    "FuzzyPolakRibiere": "optim",
    "InputError": "errors",
    "NeuroFuzzyNetwork": "fuzzy",
    "NeuroFuzzySolver": "layer",
    "Operator": "operators.operator",
    "Sharded": "operators.sharded",
    "Solution": "solution",
    "Status": "solver.reporting.status",
    "System": "api",
    "Trust": "fitting.robust.knowledge",
    "prepare": "api",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name in ("io", "training"):
        return import_module(f"nfnet.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'nfnet' has no attribute {name!r}")
    value = getattr(import_module(f"nfnet.{_HOMES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
