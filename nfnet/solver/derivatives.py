"""Implicit derivatives of a solve, written once for every matrix and method.

A solve is s = K⁺ v for the Hermitian K of `answer`, with s = (u, x). For a cotangent s̄ and s' = K⁺ s̄,

    v̄ = s',    Ā = -u' xᴴ - u x'ᴴ,

which is one more solve with the same plan. If B may lack full rank, each of the two solves adds a term: the
long part of K⁺ on the other's short part, times the part of its own right-hand side in B's null space.
Together these are the three terms of the derivative of A⁺. The solves are differentiable in the same way, so
derivatives of any order follow.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.operators.base import Matrix, needs_gradient, transformed
from nfnet.solver.answer import Answer, empty_answer
from nfnet.solver.modes import concrete, full_precision, nested_forward_mode
from nfnet.solver.recurrence import dot
from nfnet.solver.setup import Setup
from nfnet.solver.solution import report_failures


class Solved(NamedTuple):
    u: Tensor
    x: Tensor
    alpha: Tensor
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor


@dataclass(frozen=True)
class _Call:
    setup: Setup
    both: bool
    uncoupled: bool


def solve_pair(
    setup: Setup,
    f: Tensor | None,
    h: Tensor | None,
    damp: Tensor | None,
    parameters: tuple[Tensor, ...],
    guess: Tensor | None = None,
) -> Solved:
    """K⁺ (f, h), differentiable in f, h, damp and the matrix's parameters."""
    hidden = transformed()
    call = _Call(
        setup,
        hidden or needs_gradient(damp, *parameters),
        damp is None or not (hidden or needs_gradient(damp)),
    )
    if call.both or needs_gradient(f, h):
        solved = Solved(*_Solve.apply(call, f, h, guess, damp, *parameters)[1:])
        if not hidden:
            setup.verify = setup.matrix.remember()
        return solved
    answer, alpha = _answer(call, f, h, guess, damp, parameters)
    return Solved(answer.u, answer.x, alpha, answer.status, answer.steps, answer.residual, answer.history)


def _answer(
    call: _Call,
    f: Tensor | None,
    h: Tensor | None,
    guess: Tensor | None,
    damp: Tensor | None,
    parameters: tuple[Tensor, ...],
) -> tuple[Answer, Tensor]:
    """The plan's answer, and its α."""
    with torch.set_grad_enabled(False), full_precision(parameters[0].device):
        plan = call.setup.plan(damp, parameters)
        if (f is not None and f.shape[-1] == 0) or (h is not None and h.shape[-1] == 0):
            return empty_answer(call.setup.matrix.shape, f, h), plan.alpha
        return plan.solve(f, h, guess, call.both, call.uncoupled), plan.alpha


class _Linearization:
    """One solve's saved tensors, seen from B's long and short sides."""

    def __init__(self, ctx: Any) -> None:
        self.call: _Call = ctx.call
        self.setup = self.call.setup
        f, h, self.u, self.x, self.alpha, self.damp, *parameters = ctx.saved_tensors
        self.parameters = tuple(parameters)
        self.matrix: Matrix = self.setup.matrix.with_parameters(self.parameters)
        self.r, self.z = self.sides(self.u, self.x)
        self.c = self.sides(f, h)[1]

    def sides(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turns (A's height, A's width) into (long, short), and back."""
        return (second, first) if self.setup.flipped else (first, second)

    def solve(self, long: Tensor | None, short: Tensor | None, both: bool = True) -> tuple[Tensor, Tensor]:
        call = replace(self.call, both=both and self.call.both)
        regular, *rest = _Solve.apply(call, *self.sides(long, short), None, self.damp, *self.parameters)
        solved, self.regular = Solved(*rest), regular
        report_failures(solved.status, self.setup.options.on_failure, "the solve for a derivative")
        return self.sides(solved.u, solved.x)

    def products(self, matrix: Matrix) -> tuple[Any, Any]:
        """B · and Bᴴ ·."""
        return self.sides(matrix.matvec, matrix.rmatvec)

    def null_part(self, c: Tensor, r: Tensor, z: Tensor) -> Tensor:
        """The part of c in B's null space, where (r, z) = K⁺ (·, c)."""
        rest = c - self.products(self.matrix)[1](r)
        rest = rest if self.damp is None else rest + self.damp / self.alpha * self.damp * z
        return rest * ~self.regular  # elsewhere it is rounding, which the condition number would amplify

    @property
    def full_rank(self) -> bool:
        """What the last solve knew."""
        return bool(concrete(self.regular).all())


class _Solve(torch.autograd.Function):
    """Returns which members are known to have full rank, and then the fields of `Solved`."""

    @staticmethod
    def forward(
        call: _Call,
        f: Tensor | None,
        h: Tensor | None,
        guess: Tensor | None,
        damp: Tensor | None,
        *parameters: Tensor,
    ) -> tuple[Tensor, ...]:
        answer, alpha = _answer(call, f, h, guess, damp, parameters)
        alpha = alpha.to(answer.residual.dtype, copy=True)
        regular = torch.ones_like(alpha, dtype=torch.bool) & answer.regular
        return (
            regular,
            answer.u,
            answer.x,
            alpha,
            answer.status,
            answer.steps,
            answer.residual,
            answer.history,
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, f, h, _, damp, *parameters = inputs
        ctx.mark_non_differentiable(output[0], *output[3:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(f, h, *output[1:4], damp, *parameters)
        ctx.save_for_forward(f, h, *output[1:4], damp, *parameters)

    @staticmethod
    def backward(
        ctx: Any, __: None, u_bar: Tensor | None, x_bar: Tensor | None, *_: Any
    ) -> tuple[Tensor | None, ...]:
        _, f_wanted, h_wanted, _, damp_wanted, *wanted = ctx.needs_input_grad
        if u_bar is None and x_bar is None:
            return (None,) * len(ctx.needs_input_grad)
        if any(v is not None and torch._C._functorch.is_legacy_batchedtensor(v) for v in (u_bar, x_bar)):
            raise NotImplementedError(
                "a solve has no rule for vectorize=True or is_grads_batched: use torch.func.jacrev"
            )
        at = _Linearization(ctx)
        long_bar, short_bar = at.sides(u_bar, x_bar)
        with full_precision(at.matrix.device):
            at.setup.verify()
            r, z = at.solve(long_bar, short_bar)
            f_bar, h_bar = at.sides(r, z)
            damp_bar = None
            if damp_wanted:
                damp_bar = dot(2 * at.damp / at.alpha * z, at.z).sum(-1, keepdim=True)
            gradients: tuple[Tensor | None, ...] = (None,) * len(wanted)
            if any(wanted):
                longs, shorts = [-r, -at.r], [at.z, z]
                for c, own, other in ((short_bar, (r, z), at.z), (at.c, (at.r, at.z), z)):
                    if c is not None and not at.full_rank:
                        longs.append(at.solve(None, other, both=torch.is_grad_enabled())[0])
                        shorts.append(at.null_part(c, *own))
                gradients = at.matrix.gradients(*at.sides(torch.cat(longs, -1), torch.cat(shorts, -1)))
        return None, f_bar if f_wanted else None, h_bar if h_wanted else None, None, damp_bar, *gradients

    @staticmethod
    def jvp(
        ctx: Any,
        _: None,
        df: Tensor | None,
        dh: Tensor | None,
        __: Any,
        d_damp: Tensor | None,
        *tangents: Tensor | None,
    ) -> Any:
        if nested_forward_mode():
            raise NotImplementedError(
                "torch would drop terms of a forward derivative of a solve's forward derivative: "
                "use torch.func.hessian, or jacrev for one of the two"
            )
        at = _Linearization(ctx)
        long, short = (
            torch.zeros_like(v) if dv is None else dv
            for v, dv in zip((at.r, at.z), at.sides(df, dh), strict=True)
        )
        if d_damp is not None:
            short = short + 2 * at.damp / at.alpha * d_damp * at.z
        if all(tangent is None for tangent in tangents):
            return None, *at.sides(*at.solve(long, short)), *(None,) * 5
        forward, adjoint = at.products(at.matrix.tangent(tangents))
        long, short = long - forward(at.z), short - adjoint(at.r)
        r, z = at.solve(long, short)
        if not at.full_rank:
            turned = adjoint(at.solve(None, at.z)[0])
            z = z + at.null_part(turned, *at.solve(None, turned))
            if at.c is not None:
                more = at.solve(None, at.solve(forward(at.null_part(at.c, at.r, at.z)), None)[1])
                r, z = r + more[0], z + more[1]
        return None, *at.sides(r, z), *(None,) * 5

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], call: _Call, *tensors: Tensor | None) -> Any:
        size = info.batch_size
        stacked = [
            None if t is None else t.expand(size, *t.shape) if dim is None else t.movedim(dim, 0)
            for t, dim in zip(tensors, dims[1:], strict=True)
        ]
        pattern = tuple(dim is not None for dim in dims[4:])
        if any(pattern):  # more members
            if call.setup.matrix.source is not None:
                raise NotImplementedError(
                    "vmap over an Operator's parameters, weights or damp: pass them as a batch"
                )
            merged = (None if t is None else t.flatten(0, 1) for t in stacked)
            *outputs, history = _Solve.apply(replace(call, setup=call.setup.batched(size, pattern)), *merged)
            outputs = [t.unflatten(0, (size, -1)) for t in outputs]
            return (*outputs, history.unflatten(1, (size, -1))), (0,) * len(outputs) + (1,)
        # More right-hand sides for the same plan.
        columns = (None if t is None else t.permute(1, 2, 0, 3).flatten(2) for t in stacked[:3])
        regular, u, x, alpha, *rest = _Solve.apply(call, *columns, *tensors[3:])
        u, x, *rest = (t.unflatten(-1, (size, -1)) for t in (u, x, *rest))
        return (regular, u, x, alpha, *rest), (None, 2, 2, None, 2, 2, 2, 3)
