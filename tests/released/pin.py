"""Save what users of a release may have on disk. With it installed: python tests/released/pin.py FOLDER.

`test_released.py` opens every folder here with the current code.
"""

import inspect
import json
import pickle
import shutil
import sys
import tempfile
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from re import findall

import torch
from pin_features import grid, later_layers, pin_features, system_for

import nfnet
from nfnet.cli import main
from nfnet.fuzzy.backpropagation import fuzzy_backpropagation
from nfnet.fuzzy.plot import membership_figure

FAMILY = ["--family.side", "8", "--family.validation_side", "8", "--family.count", "2"]
MULTILEVEL = [
    "--solver.preconditioner",
    "multilevel",
    "--family.side",
    "20",
    "--family.validation_side",
    "20",
]
RULES = "IF row_sum is small THEN weight is 1.5\nIF row_sum is large THEN weight is 0.9"


def layers():
    """One layer of each kind."""
    return {
        "converging": nfnet.NeuroFuzzySolver(0.05),
        "learned_damp": nfnet.NeuroFuzzySolver(torch.nn.Parameter(torch.tensor(0.3)), tol=1e-12),
        "own_rules": nfnet.NeuroFuzzySolver(
            torch.tensor(0.1), network=nfnet.NeuroFuzzyNetwork.from_rules(RULES)
        ),
        "robust": nfnet.NeuroFuzzySolver(robust=True),
        "steps": nfnet.NeuroFuzzySolver(0.1, steps=2, preconditioner="diagonal"),
    }


def optimizers(A, b):
    """Each kind of optimizer, with its parameter and a function that takes a step."""
    point = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    network = nfnet.NeuroFuzzyNetwork.from_rules("IF anything THEN weight is 1", ["curvature"])
    on_loss = nfnet.FuzzyPolakRibiere([point], network)

    def closure():
        loss = 100 * (point[1] - point[0] ** 2) ** 2 + (1 - point[0]) ** 2
        loss.backward()
        return loss

    found = {"loss": (point, on_loss, lambda: on_loss.step(closure))}
    for name, system in {"tall": (A, b), "wide": (A.T, b[:5]), "definite": (A.T @ A, b[:5])}.items():
        x = b.new_zeros(system[0].shape[1], requires_grad=True)
        optimizer = nfnet.FuzzyPolakRibiere([x], system=system, preconditioner="diagonal")
        found[name] = x, optimizer, optimizer.step
    return found


def interface():
    """The public callables with their parameters, the public attributes of classes, and the flags."""
    public = {name: getattr(nfnet, name) for name in nfnet.__all__ if name not in ("io", "training")}
    public |= {"io.read": nfnet.io.read, "io.write": nfnet.io.write, "training.fit": nfnet.training.fit}
    public |= {function.__name__: function for function in (fuzzy_backpropagation, membership_figure)}
    names = {}
    for name, kind in list(public.items()):
        if inspect.isclass(kind):
            own = [base for base in kind.__mro__ if base.__module__.startswith("nfnet")]
            keys = {key for base in own for key in vars(base)}
            names[name] = sorted(key for key in keys if not key.startswith("_"))
            for key in [*names[name], *keys & {"__init__"}]:
                member = getattr(kind, key)
                if callable(member):
                    public[f"{name}.{key}"] = member
            del public[name]
    for name in ("Solution.__init__", "System.__init__"):  # only nfnet builds these
        del public[name]
    for command in ("solve", "train", "rules"):
        with redirect_stdout(StringIO()) as text:
            try:
                main([command, "--help"])
            except SystemExit as stop:
                assert not stop.code
        names[f"nfnet {command}"] = sorted(set(findall(r"--[\w.-]*\w", text.getvalue())))
    signatures = {
        name: [
            [p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()
        ]
        for name, function in sorted(public.items())
    }
    return {"names": names, "signatures": signatures}


def pin_run(folder, flags):
    """Save the files of one epoch of training. Returns the rules after resuming for a second."""
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as logs:
        run = Path(logs, "diffusion/version_0")
        main(["train", "--config", "diffusion", "--training.epochs", "1", *FAMILY, *flags], Path(logs))
        for name in ("config.yaml", "checkpoint.pt", "rules.json"):
            shutil.copy(run / name, folder)
        resume = ["--resume", str(run), "--training.epochs", "2"]
        main(["train", "--config", str(run / "config.yaml"), *resume], Path(logs))
        return torch.load(run.with_name("version_1") / "checkpoint.pt")["state"]["rules"]


def steps_with(rules):
    """The iterate after two multilevel steps, which depends on what the rules mean."""
    layer = nfnet.NeuroFuzzySolver(steps=2, network=rules, assume="positive_definite")
    return layer(*grid())


def pin(folder):
    folder.mkdir(exist_ok=True)
    torch.manual_seed(0)
    A = torch.randn(30, 5, dtype=torch.float64)
    b = A.sum(1) + 0.01 * torch.randn(30, dtype=torch.float64) + 9 * (torch.arange(30) == 4)
    expected = {"A": A, "b": b}
    for name, layer in (layers() | later_layers()).items():
        with torch.no_grad():
            for parameter in layer.parameters():  # as if trained
                parameter += 0.01 * torch.randn_like(parameter)
            expected[name] = layer(*system_for(name, A, b))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(layer))
        torch.save(layer.state_dict(), folder / f"{name}.pt")

    solution = nfnet.solve(A, torch.stack([b, -b], 1), robust=True)
    (folder / "solution.pickle").write_bytes(pickle.dumps(solution))
    fields = ("x", "trust", "converged", "iterations", "residual_norm", "history", "preconditioner")
    expected["solution"] = {field: getattr(solution, field) for field in fields}

    for name, (x, optimizer, step) in optimizers(A, b).items():
        step()
        step()
        torch.save({"x": x.detach(), "state": optimizer.state_dict()}, folder / f"optimizer_{name}.pt")
        step()
        step()
        expected[f"optimizer_{name}"] = x.detach()

    expected["resumed"] = pin_run(folder, [])
    expected["rules"] = nfnet.NeuroFuzzyNetwork.load(folder / "rules.json")(A).detach()

    expected["multilevel_resumed"] = pin_run(folder / "multilevel", MULTILEVEL)
    rules = nfnet.NeuroFuzzyNetwork.load(folder / "multilevel/rules.json").requires_grad_(False)
    expected["multilevel_rules"] = steps_with(rules)

    expected |= pin_features(folder, A, b)
    torch.save(expected, folder / "expected.pt")
    (folder / "interface.json").write_text(json.dumps(interface()) + "\n")


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
