"""The module paths of earlier releases, which their pickles and some programs still name."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

#: Each old path with today's. The modules within an old package have moved with it.
MOVED = {
    "nfnet.solver.api": "nfnet.api",
    "nfnet.solver.cache": "nfnet.solver.runner.cache",
    "nfnet.solver.capture": "nfnet.autodiff.capture",
    "nfnet.solver.layout": "nfnet.arguments.layout",
    "nfnet.solver.options": "nfnet.arguments.options",
    "nfnet.solver.robust": "nfnet.fitting.robust",
    "nfnet.solver.route": "nfnet.solver.reporting.route",
    "nfnet.solver.setup": "nfnet.solver.runner.cache",
    "nfnet.solver.solution": "nfnet.solution",
    "nfnet.solver.statistics": "nfnet.fitting.statistics",
    "nfnet.solver.status": "nfnet.solver.reporting.status",
}


def _new_path(name: str) -> str | None:
    """Return today's path of a module, or None if it has not moved."""
    for old, new in MOVED.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    return None


class _Importer:
    """Imports an old path as an empty module, which looks each name up in today's module."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        new_path = _new_path(name)
        if new_path is None:
            return None
        return ModuleSpec(name, self, loader_state=new_path, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to create the empty module."""

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        current = import_module(module.__spec__.loader_state)
        vars(module)["__getattr__"] = partial(getattr, current)


def install() -> None:
    """Make the old paths importable. Python asks this importer only for modules that it cannot find."""
    sys.meta_path.append(_Importer())
