"""Imports run downward, and form no cycle."""

import ast
import graphlib
from pathlib import Path

import pytest

import nfnet

ROOT = Path(nfnet.__file__).parent
# From the top down. A module has the level of the longest name that it starts with.
TRAINING = "runs reporting evaluation modules data config"
SOLVER = """
    api capture early_stopping unrolled finished_steps dropped_rows
    statistics robust bounded row_weights autograd lease
    runner setup cache selection solution arguments missing box regularizer tensors warning
    sharded_checks options selection.preconditioners wrappers krylov preconditioners direct factor stopping
    cycle method route rank forms scaling stopping.criterion layout history arithmetic status shipped_rules
    portable torch_modes
"""
LEVELS = [
    *("cli", "training", *(f"training.{name}" for name in TRAINING.split()), "io", "layer", "optim"),
    *("solver", *(f"solver.{name}" for name in SOLVER.split()), "operators", "kernels", "fuzzy"),
    *("torch_internals", "errors"),
]


def imports():
    """Each module's imports from the package, those inside functions included."""
    paths = {
        ".".join(p.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): p
        for p in ROOT.rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        graph[module] = found = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{module} has a relative import"
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                found.update(name if name in paths else node.module for name in names)
            elif isinstance(node, ast.Import):
                found.update(alias.name for alias in node.names)
        found.intersection_update(paths.keys() - {"nfnet"})
    del graph["nfnet"]  # it only has the version, and a list of names that load on first use
    return graph


def place(module):
    return max((name for name in LEVELS if f"{module}.".startswith(f"nfnet.{name}.")), key=len)


def test_imports_run_downward():
    graph = imports()
    assert "nfnet.api" in graph["nfnet.layer"]
    assert [module for module in graph if place(module) == "solver"] == ["nfnet.solver"]
    upward = [(a, b) for a in graph for b in graph[a] if LEVELS.index(place(b)) < LEVELS.index(place(a))]
    assert upward == []


@pytest.mark.parametrize(
    ("part", "unknown"),
    [
        ("selection.candidates", "krylov direct stopping"),
        ("krylov", "direct preconditioners.jacobi preconditioners.ssor preconditioners.shifted_factor"),
        ("krylov", "preconditioners.multilevel"),
        ("preconditioners", "stopping rank method"),
        ("wrappers", "krylov preconditioners direct"),
    ],
)
def test_each_part_of_the_solver_keeps_to_the_others_interfaces(part, unknown):
    graph, names = imports(), tuple(f"nfnet.solver.{name}" for name in unknown.split())
    modules = [module for module in graph if module.startswith(f"nfnet.solver.{part}")]
    assert modules and [(a, b) for a in modules for b in graph[a] if b.startswith(names)] == []


def test_no_modules_import_each_other():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_public_names_are_these():
    assert set(nfnet.__all__) == {
        *(
            "solve",
            "prepare",
            "System",
            "Solution",
            "Status",
            "Operator",
            "Sharded",
            "Trust",
            "io",
            "training",
        ),
        *("NeuroFuzzyNetwork", "NeuroFuzzySolver", "FuzzyPolakRibiere"),
        *("InputError", "ConvergenceError", "ConvergenceWarning"),
    }
    assert all(getattr(nfnet, name) for name in nfnet.__all__)
