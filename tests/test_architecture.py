"""Imports run downward, and form no cycle."""

import ast
import graphlib
from pathlib import Path

import nfnet

ROOT = Path(nfnet.__file__).parent
LEVELS = ["cli", "training", "io", "layer", "optim", "solver", "operators", "kernels", "fuzzy", "errors"]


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


def test_imports_run_downward():
    def level(module):
        return LEVELS.index(module.split(".")[1])

    graph = imports()
    assert "nfnet.solver.system" in graph["nfnet.layer"]
    assert [(a, b) for a, targets in graph.items() for b in targets if level(b) < level(a)] == []


def test_no_modules_import_each_other():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_the_public_names_are_these():
    assert set(nfnet.__all__) == {
        *("solve", "prepare", "System", "Solution", "Status", "Operator", "Sharded", "io", "training"),
        *("NeuroFuzzyNetwork", "NeuroFuzzySolver", "FuzzyPolakRibiere"),
        *("InputError", "ConvergenceError", "ConvergenceWarning"),
    }
    assert all(getattr(nfnet, name) for name in nfnet.__all__)
