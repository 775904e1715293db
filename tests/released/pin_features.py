"""This is the part of `pin.py` for the features that the first release, 7f06d74, did not have."""

import pickle

import numpy as np
import scipy.sparse
import torch

import nfnet

FIGURES = ("rank", "degrees_of_freedom", "noise", "determined", "standard_errors")


def grid():
    """A damped Laplacian that is large enough to have several levels, and a right-hand side."""
    line = scipy.sparse.diags_array([-1.0, 2.01, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    return scipy.sparse.kronsum(line, line).tocsr(), torch.arange(900, dtype=torch.float64).square().sin()


def later_layers():
    """One layer for each feature. All but the multilevel one take a 30×5 system."""
    rows = torch.arange(30)
    known = nfnet.Trust(trusted=rows < 3, groups=rows // 2, noise=0.01)
    lower = torch.tensor([-torch.inf, 0.0, 1.5, -torch.inf, 0.0])
    learned = torch.nn.Parameter(torch.linspace(0.1, 2, 5))
    return {
        "trust": nfnet.NeuroFuzzySolver(robust=known, statistics=True),
        "bounded": nfnet.NeuroFuzzySolver(regularizer=learned, bounds=(lower, 2.0)),
        "cgls": nfnet.NeuroFuzzySolver(steps=2, method="cgls"),
        "multilevel": nfnet.NeuroFuzzySolver(
            steps=2, preconditioner="multilevel", assume="positive_definite"
        ),
    }


def system_for(name, A, b):
    return grid() if name == "multilevel" else (A, b)


def described(solution):
    """A solution's route and statistics, as data that `torch.load` opens."""
    route = [[s.method, s.preconditioner, s.steps, s.reason.name, s.rules] for s in solution.route]
    figures = {name: getattr(solution.statistics, name) for name in FIGURES}
    figures["covariance"] = solution.statistics.covariance([0, 1])
    return {"route": route, "figures": figures | {"x": solution.x}}


def solutions(A, b):
    """Solutions with statistics, one for each way in which they keep A."""
    repeated = torch.cat([A, 2 * A[:, -1:]], 1)
    laplacian, values = grid()
    tall = scipy.sparse.vstack([laplacian[:150, :150], scipy.sparse.eye_array(150)]).tocsr()
    return {
        "dense": nfnet.solve(repeated, torch.stack([b, b.flip(0)], 1), statistics=True),
        "damped": nfnet.solve(A, b, 0.5, torch.linspace(0, 2, 30), preconditioner="sweep", statistics=True),
        "robust": nfnet.solve(A, b, robust=True, statistics=True),
        "sparse": nfnet.solve(tall, values[:300], statistics=True),
    }


def optimizer_with_rules():
    """A badly scaled loss for the shipped rules: its parameter, its optimizer and its closure."""
    point = torch.linspace(-1, 1, 12, dtype=torch.float64).requires_grad_()
    optimizer = nfnet.FuzzyPolakRibiere([{"params": [point], "weight_decay": 0.01}])
    return point, optimizer, closure_for(point)


def closure_for(point):
    scales = torch.from_numpy(np.logspace(0, 3, 12))

    def closure():
        loss = (scales * (point - 0.3).cosh()).sum() + point.diff().square().sum()
        loss.backward()
        return loss

    return closure


class Solve(torch.nn.Module):
    def forward(self, A, b):
        solution = nfnet.solve(A, b, 0.1, tol=1e-12)
        return solution.x + solution.residual_norm


def programs():
    """The modules to export."""
    return {
        "layer": nfnet.NeuroFuzzySolver(torch.nn.Parameter(torch.tensor(0.3))),
        "solve": Solve(),
        "steps": nfnet.NeuroFuzzySolver(0.1, steps=2, preconditioner="diagonal"),
    }


def answer_and_gradients(function, A, b):
    A = A.clone().requires_grad_()
    b = b.clone().requires_grad_()
    x = function(A, b)
    return [x.detach(), *torch.autograd.grad(x.square().sum(), (A, b))]


def save_program(module, A, b, path):
    program = torch.export.export(module, (torch.ones_like(A), torch.ones_like(b)))
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It names the folders of whoever runs this.
    torch.export.save(program, path)


def pin_features(folder, A, b):
    """Write the files, and return the results that they must give."""
    expected = {"torch": str(torch.__version__)}
    for name, solution in solutions(A, b).items():
        (folder / f"statistics_{name}.pickle").write_bytes(pickle.dumps(solution))
        expected[f"statistics_{name}"] = described(solution)

    system = nfnet.prepare(A, 0.1, regularizer=torch.ones(5), bounds=(0, 0.95))
    (folder / "system.pickle").write_bytes(pickle.dumps(system))
    expected["system"] = system.solve(b).x

    point, optimizer, closure = optimizer_with_rules()
    for _ in range(5):
        optimizer.step(closure)
    torch.save({"x": point.detach(), "state": optimizer.state_dict()}, folder / "optimizer_rules.pt")
    (folder / "optimizer_rules.pickle").write_bytes(pickle.dumps(optimizer))
    for _ in range(5):
        optimizer.step(closure)
    expected["optimizer_rules"] = point.detach()

    for name, module in programs().items():
        save_program(module, A, b, folder / f"{name}.pt2")
        expected[f"program_{name}"] = answer_and_gradients(module, A, b)
    return expected
