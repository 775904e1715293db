"""Implicit derivatives of a solve, written once for every matrix and method.

A solve is s = K⁺ v, for s = (u, x) and v = (f, h) on the two sides of A, and the Hermitian matrix

    K = [[α I, B], [Bᴴ, -λ²/α I]],    with B as in `forms`, and α as in `Traits.alpha`.

For a cotangent s̄ and s' = K⁺ s̄,

    v̄ = s',    Ā = -u' xᴴ - u x'ᴴ,

which is one more solve with the same set-up. If B may lack full rank, each of the two solves adds a term: the
long part of K⁺ on the other's short part, times the part of its own right-hand side in B's null space.
Together these are the three terms of the derivative of A⁺. The solves are differentiable in the same way, so
derivatives of any order follow.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.autodiff.lease import Lease, Setup
from nfnet.operators.base import Matrix
from nfnet.solution import report_failures
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.interfaces.method import Iterate, RightHandSide
from nfnet.solver.reporting.route import Stage
from nfnet.solver.wrappers.members import Zero
from nfnet.torch_support import internals
from nfnet.torch_support.modes import (
    concrete,
    full_precision,
    needs_gradient,
    nested_forward_mode,
    transformed,
    uncompiled,
)


class BlockSolution(NamedTuple):
    """K⁺ applied: `u` has A's height and `x` its width. The rest is as in `method.Result`."""

    full_rank: Tensor | bool
    u: Tensor
    x: Tensor
    alpha: Any
    status: Tensor
    steps: Tensor
    residual: Tensor
    history: Tensor


@dataclass(frozen=True)
class _Call:
    #: As in `RightHandSide`.
    both: bool
    uncoupled: bool
    #: Whether anything will read α, which costs a pass over a large batch.
    needs_alpha: bool
    #: Whether torch.func or forward mode is at work.
    hidden: bool
    #: See `Matrix.remember`.
    verify: Callable[[], None] | None = None
    #: Receives the route of the first solve.
    route: list[Stage] = field(default_factory=list)


def solve_pair(
    setup: Setup,
    f: Tensor | None,
    h: Tensor | None,
    damp: Tensor | None,
    guess: Tensor | None = None,
    needs_alpha: bool = False,
) -> tuple[BlockSolution, list[Stage]]:
    """K⁺ (f, h), differentiable in f, h, damp and the matrix's parameters; and its route. None is zero."""
    hidden, parameters = transformed(), setup.matrix.parameters
    both = hidden or needs_gradient(damp, *parameters)
    uncoupled = damp is None or not (hidden or needs_gradient(damp))
    if not (both or needs_gradient(f, h)):
        call = _Call(False, True, needs_alpha, False)
        return _apply(call, setup, f, h, guess, damp, parameters), call.route
    verify = None if hidden else setup.matrix.remember()
    call = _Call(both, uncoupled, needs_alpha or damp is not None, hidden, verify)
    return BlockSolution(*_Solve.apply(call, setup, f, h, guess, damp, *parameters)), call.route


def _apply(
    call: _Call,
    setup: Setup,
    f: Tensor | None,
    h: Tensor | None,
    guess: Tensor | None,
    damp: Tensor | None,
    parameters: tuple[Tensor, ...],
) -> BlockSolution:
    """`full_rank` may be a bool, and `alpha` None for 1."""
    flipped, parts = setup.flipped, []
    with torch.set_grad_enabled(False), full_precision(parameters[0].device):
        solver: Any = setup.solver(damp, parameters)
        alpha = solver.traits.alpha if call.needs_alpha else None
        for v, long, start in ((f, not flipped, guess), (h, flipped, None)):
            if v is None:
                continue
            side, shape = RightHandSide(v, long, call.both, call.uncoupled), setup.matrix.shape
            method: Any = solver if v.shape[-1] else Zero(shape[::-1] if flipped else shape)
            result = method.solve(side, None if start is None else Iterate(start, None), None)
            z = result.z if long else -result.z
            parts.append((result, *((z, result.r) if flipped else (result.r, z))))
        (first, u, x), (last, more_u, more_x) = parts[0], parts[-1]
        if first is not last:
            u, x, first.status = u + more_u, x + more_x, torch.maximum(first.status, last.status)
    if not call.route:
        call.route.extend(first.route or [Zero.STAGE])
    return BlockSolution(
        last.full_rank, u, x, alpha, first.status, first.steps, first.residual, first.history
    )


class _Linearization:
    """One solve's saved tensors, seen from B's long and short sides."""

    def __init__(self, ctx: Any) -> None:
        self.call: _Call = ctx.call
        f, h, self.u, self.x, self.alpha, self.damp, *rest = ctx.saved_tensors
        self.parameters, leased = tuple(rest[: ctx.count]), rest[ctx.count :]
        self.setup: Setup = ctx.lease.setup(leased, self.parameters) if leased else ctx.setup
        self.matrix: Matrix = self.setup.matrix.with_parameters(self.parameters)
        self.r, self.z = self.sides(self.u, self.x)
        self.c = self.sides(f, h)[1]

    def sides(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Turns (A's height, A's width) into (long, short), and back."""
        return (second, first) if self.setup.flipped else (first, second)

    def solve(self, long: Tensor | None, short: Tensor | None, both: bool = True) -> tuple[Tensor, Tensor]:
        call = replace(self.call, both=both and self.call.both)
        solved = BlockSolution(
            *_Solve.apply(call, self.setup, *self.sides(long, short), None, self.damp, *self.parameters)
        )
        self.invertible = torch.as_tensor(solved.full_rank)
        report_failures(solved.status, self.setup.options.on_failure, "the solve for a derivative")
        return self.sides(solved.u, solved.x)

    def products(self, matrix: Matrix) -> tuple[Any, Any]:
        """B · and Bᴴ ·."""
        return self.sides(matrix.matvec, matrix.rmatvec)

    def null_part(self, c: Tensor, r: Tensor, z: Tensor) -> Tensor:
        """The part of c in B's null space, where (r, z) = K⁺ (·, c)."""
        rest = c - self.products(self.matrix)[1](r)
        rest = rest if self.damp is None else rest + self.damp / self.alpha * self.damp * z
        return rest * ~self.invertible  # elsewhere it is rounding, which the condition number would amplify

    @property
    def full_rank(self) -> bool:
        """What the last solve knew."""
        return bool(concrete(self.invertible).all())


class _Solve(torch.autograd.Function):
    """Returns the fields of `BlockSolution`."""

    @staticmethod
    def forward(
        call: _Call,
        setup: Setup,
        f: Tensor | None,
        h: Tensor | None,
        guess: Tensor | None,
        damp: Tensor | None,
        *parameters: Tensor,
    ) -> tuple[Tensor, ...]:
        outputs = _apply(call, setup, f, h, guess, damp, parameters)
        ones = outputs.residual.new_ones(len(outputs.residual), 1, 1)
        alpha = ones if outputs.alpha is None else outputs.alpha.to(ones.dtype, copy=True)
        return (ones.bool() & outputs.full_rank, outputs.u, outputs.x, alpha, *outputs[4:])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.call, setup, f, h, _, damp, *parameters = inputs
        ctx.mark_non_differentiable(output[0], *output[3:])
        ctx.set_materialize_grads(False)
        saved, ctx.count = (f, h, *output[1:4], damp, *parameters), len(parameters)
        leased: tuple[Tensor, ...] = ()
        if ctx.call.hidden:  # transforms wrap whatever is saved
            ctx.setup, ctx.lease = setup, None
            ctx.save_for_forward(*saved)
        else:
            ctx.lease, leased = Lease.of(setup)
        ctx.save_for_backward(*saved, *leased)

    @staticmethod
    @uncompiled  # a compiled function may start the backward pass itself
    def backward(
        ctx: Any, __: None, u_bar: Tensor | None, x_bar: Tensor | None, *_: Any
    ) -> tuple[Tensor | None, ...]:
        _, _, f_wanted, h_wanted, _, damp_wanted, *wanted = ctx.needs_input_grad
        if u_bar is None and x_bar is None:
            return (None,) * len(ctx.needs_input_grad)
        if any(v is not None and internals.is_vectorized(v) for v in (u_bar, x_bar)):
            raise NotImplementedError(
                "a solve has no rule for vectorize=True or is_grads_batched: use torch.func.jacrev"
            )
        at = _Linearization(ctx)
        long_bar, short_bar = at.sides(u_bar, x_bar)
        with full_precision(at.matrix.device):
            if at.call.verify is not None:
                at.call.verify()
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
        if ctx.lease is not None and ctx.lease.end():
            ctx.call = None
        return (
            None,
            None,
            f_bar if f_wanted else None,
            h_bar if h_wanted else None,
            None,
            damp_bar,
            *gradients,
        )

    @staticmethod
    def jvp(
        ctx: Any,
        _: None,
        ___: None,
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
    def vmap(
        info: Any, dims: tuple[int | None, ...], call: _Call, setup: Setup, *tensors: Tensor | None
    ) -> Any:
        size = info.batch_size
        stacked = [
            None if t is None else t.expand(size, *t.shape) if dim is None else t.movedim(dim, 0)
            for t, dim in zip(tensors, dims[2:], strict=True)
        ]
        pattern = tuple(dim is not None for dim in dims[5:])
        if any(pattern):  # more members
            if setup.matrix.source is not None:
                raise NotImplementedError(
                    "vmap over an Operator's parameters, weights or damp: pass them as a batch"
                )
            merged = (None if t is None else t.flatten(0, 1) for t in stacked)
            *outputs, history = _Solve.apply(call, setup.batched(size, pattern), *merged)
            outputs = [t.unflatten(0, (size, -1)) for t in outputs]
            return (*outputs, history.unflatten(1, (size, -1))), (0,) * len(outputs) + (1,)
        # More right-hand sides for the same set-up.
        columns = (None if t is None else t.permute(1, 2, 0, 3).flatten(2) for t in stacked[:3])
        full_rank, u, x, alpha, *rest = _Solve.apply(call, setup, *columns, *tensors[3:])
        u, x, *rest = (t.unflatten(-1, (size, -1)) for t in (u, x, *rest))
        return (full_rank, u, x, alpha, *rest), (None, 2, 2, None, 2, 2, 2, 3)
