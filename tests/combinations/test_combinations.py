"""Options that are drawn together give the reference's x, gradients and statistics, or name their conflict.

NFNET_DRAWS sets how many are drawn.
"""

import os
import warnings

import pytest
import reference
import scipy.sparse
import torch
from draws import draw, in_precision
from systems import as_layout, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
# Options that do not mix, and the words by which the error names their conflict.
CONFLICTS = {
    ("bounds", "complex"): "bounds.*complex",
    ("bounds", "steps"): "bounds.*steps|steps.*bounds",
    ("bounds", "cgls"): "bounds.*cgls|cgls.*bounds",
    ("bounds", "statistics"): "bounds.*statistics|statistics.*bounds",
    ("steps", "robust"): "steps.*robust",
    ("steps", "statistics"): "steps.*statistics",
    ("steps", "sweep", "operator"): "fixed number of sweeps needs the entries of A",
    ("cgls", "robust"): "cgls.*robust|robust.*cgls",
    ("cgls", "statistics"): "cgls.*statistics|statistics.*cgls",
}
# For a robust solve the reference takes the trust as given, so these gradients need finite differences.
STEP = 1e-6


@pytest.mark.parametrize("seed", range(int(os.environ.get("NFNET_DRAWS", 150))))
def test_a_combination_is_right_or_refused_with_its_cause(seed):
    problem = draw(seed)
    inputs = leaves(problem, problem.dtype)
    causes = [cause for options, cause in CONFLICTS.items() if problem.uses().issuperset(options)]
    if causes:
        with pytest.raises(nfnet.InputError, match="|".join(causes)):
            solve(problem, inputs)
        return

    x, solution = solve(problem, inputs)
    trust = None if solution is None else solution.trust
    exact = leaves(problem, torch.float64)
    members = members_of(problem, exact, trust)
    expected, jumps = zip(*(solve_member(problem, system, exact) for system in members), strict=True)
    expected = stacked(problem, expected)
    assert_near(x, expected, problem, "x")

    found = gradients(x, inputs)
    assert all(gradient.isfinite().all() for gradient in found.values())
    if trust is None:
        check_gradients(problem, found, gradients(expected, exact), torch.stack(jumps))
    elif problem.dtype.to_real() == torch.float64:
        check_by_differences(problem, found["b"])
    if problem.options.get("statistics"):
        check_statistics(problem, solution.statistics, members)
    if problem.exported and problem.layout == "dense":
        check_export(problem, x, found)


def leaves(problem, dtype):
    return {
        name: in_precision(each, dtype).clone().requires_grad_() for name, each in problem.tensors.items()
    }


class Model(torch.nn.Module):
    """The layer, with every tensor as an input."""

    def __init__(self, problem):
        super().__init__()
        damp = problem.tensors.get("damp", 0.0)
        self.layer = nfnet.NeuroFuzzySolver(damp, **problem.options).to(problem.dtype.to_real())
        self.problem = problem

    def forward(self, inputs):
        inputs = self.problem.in_units(inputs)
        state = {"damp": inputs["damp"]} if "damp" in inputs else {}
        given = inputs["A"], inputs["b"], inputs.get("weights")
        return torch.func.functional_call(self.layer, state, given, keywords(inputs)) / self.problem.unit_of_x


def keywords(inputs):
    bounds = (inputs["lower"], inputs["upper"]) if "lower" in inputs else None
    return {"regularizer": inputs.get("regularizer"), "bounds": bounds}


def solve(problem, inputs):
    """x in the units of `inputs`, and the `Solution` if the solve runs to convergence."""
    x, solution = solve_as_given(problem, problem.in_units(inputs))
    return x / problem.unit_of_x, solution


def solve_as_given(problem, inputs):
    A = inputs["A"]
    A = (
        scipy.sparse.csr_array(A.detach().numpy())
        if problem.layout == "scipy"
        else as_layout(A, problem.layout)
    )
    b = inputs["b"]
    damp = inputs.get("damp", 0.0)
    weights = inputs.get("weights")
    with warnings.catch_warnings():
        if problem.options.get("robust"):  # which may doubt its own verdict on so few equations
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", nfnet.ConvergenceWarning)
        if problem.batch == "columns":
            solution = nfnet.solve(A, b, damp, weights, **keywords(inputs), **problem.options)
            return solution.x, solution
        layer = nfnet.NeuroFuzzySolver(damp, **problem.options)
        if "steps" in problem.options:
            return layer(A, b, weights, **keywords(inputs)), None
        solution = layer.solve(A, b, weights, **keywords(inputs))
    return solution.x, solution


def by_member(problem, tensor):
    """With one leading dimension for the batch or the columns."""
    return {"none": tensor[None], "columns": tensor.movedim(-1, 0)}.get(problem.batch, tensor)


def stacked(problem, members):
    return {"none": members[0], "columns": torch.stack(members, -1)}.get(problem.batch, torch.stack(members))


def members_of(problem, tensors, trust):
    b = by_member(problem, tensors["b"])
    A = tensors["A"].expand(len(b), -1, -1)
    weights = tensors.get("weights", torch.ones(1, dtype=torch.float64)).expand(b.shape)
    if trust is not None:
        weights = weights * by_member(problem, trust.detach())
    damp = tensors.get("damp", torch.zeros((), dtype=torch.float64)).expand(len(b))
    regularizer = tensors.get("regularizer")
    return [reference.system_of(*member, regularizer) for member in zip(A, b, weights, damp, strict=True)]


def solve_member(problem, system, tensors):
    """x, and the equations in whose weight it has no derivative."""
    if "lower" in tensors:
        x, free = reference.within_bounds(system, tensors["lower"], tensors["upper"])
        return x, reference.jumps(system, free)
    if problem.options.get("steps") != 2:
        return reference.least_norm(system), reference.jumps(system)
    name = problem.options.get("preconditioner", "none")
    dropped = system.weights[: system.equations] == 0
    if reference.steps_are_on_rows(system, name) and "damp" not in tensors:
        kept = system.weights > 0
        rest = system._replace(A=system.A[kept], b=system.b[kept], weights=system.weights[kept])
        return reference.two_steps(rest, name), dropped
    return reference.two_steps(system, name), torch.zeros_like(dropped)


def loss(x):
    return (x * normal(*x.shape, dtype=x.dtype.to_complex() if x.is_complex() else x.dtype)).real.sum()


def gradients(x, inputs):
    wide = x.to(torch.promote_types(x.dtype, torch.float64))
    found = torch.autograd.grad(loss(wide), list(inputs.values()), materialize_grads=True)
    return dict(zip(inputs, found, strict=True))


def assert_near(found, expected, problem, what, scale=0.0):
    """Relative to the norm of what is expected, plus `scale`."""
    tolerance = 1e-6 if problem.dtype.to_real() == torch.float64 else 2e-3
    gap = (found.detach() - expected.detach()).norm()
    assert found.shape == expected.shape, f"{what} of {problem}"
    assert gap <= tolerance * (expected.detach().norm() + scale), f"{what} of {problem}"


def check_gradients(problem, found, expected, jumps):
    if problem.layout == "scipy":
        del found["A"], expected["A"]
    if problem.layout == "sparse":
        expected["A"] = expected["A"] * (problem.tensors["A"] != 0)
    if "weights" in found:
        smooth = ~jumps if found["weights"].ndim == 2 else ~jumps.any(0)
        found = found | {"weights": found["weights"] * smooth}
        expected["weights"] = expected["weights"] * smooth
    # A gradient may vanish, as that of the weights does where every equation is met.
    scale = max(each.norm() for each in expected.values())
    for name in found:
        assert_near(found[name], expected[name], problem, f"the gradient of {name}", scale)


def check_by_differences(problem, gradient):
    b = problem.tensors["b"]
    direction = normal(*b.shape, dtype=b.dtype, seed=1)
    ends = [loss(solve(problem, problem.tensors | {"b": b + step * direction})[0]) for step in (STEP, -STEP)]
    slope = (ends[0] - ends[1]).detach() / (2 * STEP)
    assert abs((gradient.conj() * direction).real.sum() - slope) <= 1e-4 * gradient.norm(), problem


def check_statistics(problem, found, members):
    with warnings.catch_warnings():
        if problem.options.get("robust"):
            warnings.simplefilter("ignore", UserWarning)
        noise = found.noise / (problem.unit_of_A * problem.unit_of_x)
        figures = found.rank, found.degrees_of_freedom, noise, found.standard_errors / problem.unit_of_x
    figures = (by_member(problem, each) if each.ndim else each[None] for each in figures)
    for system, rank, freedom, noise, errors in zip(members, *figures, strict=True):
        true_rank, true_freedom, true_noise, unit_errors = reference.statistics(system)
        finite = unit_errors.isfinite()
        assert rank == true_rank, problem
        assert torch.equal(errors.isinf(), ~finite), problem
        if true_freedom < 1e-2:
            assert freedom < 2e-2, problem
            continue
        if problem.options.get("robust"):
            # The noise allows for the uncertainty of trust, which widens all errors by one factor.
            widening = errors[finite] / (true_noise * unit_errors[finite])
            assert_near(widening, widening[:1].expand_as(widening), problem, "the errors' proportions")
            assert (widening > 0.9).all(), problem
            continue
        assert_near(freedom, true_freedom, problem, "the degrees of freedom", 1.0)
        assert_near(noise, true_noise, problem, "the noise")
        assert_near(errors[finite], true_noise * unit_errors[finite], problem, "the standard errors")


def check_export(problem, x, found):
    """A graph is recorded from other values, and must then give what eager mode gave."""
    inputs = leaves(problem, problem.dtype)
    example = {name: each.detach().abs().to(each.dtype) + 1 for name, each in inputs.items()}
    model = Model(problem)
    uses = problem.uses()
    if uses & {"robust", "bounds"} or ("regularizer" in uses and "steps" not in uses):
        with pytest.raises(nfnet.InputError, match="graph"):
            torch.export.export(model, (example,))
        return
    again = torch.export.export(model, (example,)).module()(inputs)
    assert_near(again, x, problem, "the exported x")
    scale = max(each.norm() for each in found.values())
    for name, gradient in gradients(again, inputs).items():
        assert_near(gradient, found[name], problem, f"the exported gradient of {name}", scale)
