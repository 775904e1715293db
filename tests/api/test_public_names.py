"""The package exports exactly its public names, and their released import paths still work."""

from importlib import import_module

import pytest

import nfnet


def test_the_public_names_are_these():
    functions = {"solve", "prepare"}
    classes = {"System", "Solution", "Status", "Operator", "Sharded", "Trust"}
    modules = {"NeuroFuzzyNetwork", "NeuroFuzzySolver", "FuzzyPolakRibiere"}
    errors = {"InputError", "ConvergenceError", "ConvergenceWarning"}
    assert set(nfnet.__all__) == functions | classes | modules | errors | {"io", "training"}
    assert all(getattr(nfnet, name) for name in nfnet.__all__)


def test_public_names_can_still_be_imported_from_their_released_modules():
    from nfnet.solver.api import System, prepare, solve
    from nfnet.solver.robust.knowledge import Trust
    from nfnet.solver.solution import Solution
    from nfnet.solver.status import Status

    for found in (System, prepare, solve, Trust, Solution, Status):
        assert found is getattr(nfnet, found.__name__)
    with pytest.raises(ModuleNotFoundError):
        import_module("nfnet.solver.robust.no_such_module")
