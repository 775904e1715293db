"""A robust solve: each equation is weighted by the trust that a network's rules put in it."""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.operators.base import Stored
from nfnet.solver.autograd import Outputs
from nfnet.solver.bounded.solve import solve_within
from nfnet.solver.layout import Arguments
from nfnet.solver.options import Options
from nfnet.solver.robust.evidence import Evidence, ResidualEvidence, RowEvidence, trusted
from nfnet.solver.robust.rounds import feature_names, judge_by, run_rounds
from nfnet.solver.route import Stage
from nfnet.solver.row_weights import apply_weights
from nfnet.solver.shipped_rules import shipped
from nfnet.solver.torch_modes import concrete
from nfnet.solver.warning import warn_user

_LEAST_SPARE = 2  # one spare equation shows that something is wrong, but not where
_DENSE_UP_TO = 2**22  # entries of a sparse A that is judged as a dense one
_CPU = torch.device("cpu")


def trust_network(robust: bool | NeuroFuzzyNetwork) -> NeuroFuzzyNetwork | None:
    """The network that `robust=` stands for."""
    if isinstance(robust, bool):
        return shipped("trust", _CPU) if robust else None
    if not isinstance(robust, NeuroFuzzyNetwork):
        raise InputError(
            f"robust must be True, False or a NeuroFuzzyNetwork, got {type(robust).__name__}: "
            "read a rule file with NeuroFuzzyNetwork.load(path)"
        )
    feature_names(robust)
    if robust.link == "exp":
        raise InputError('trust lies in [0, 1], but the robust network has link="exp": use link="sigmoid"')
    return robust


def solve_robust(
    arguments: Arguments, options: Options, network: NeuroFuzzyNetwork
) -> tuple[Outputs, list[Stage], Tensor]:
    """The solve, its route, and the trust as a ``(members, m, k)`` block."""
    matrix, k = arguments.matrix, arguments.b.shape[2]
    (m, n), network = matrix.shape, _on_device(network, matrix.device)
    if m <= n or n == 0 or arguments.b.numel() == 0:
        if m <= n:
            _warn_of_no_spares(f"A is {m}×{n}")
        # DistributedDataParallel waits for a gradient for every trainable parameter, even one that is zero.
        zero = sum(0 * p.sum() for p in network.parameters() if p.requires_grad)
        solved, route = solve_within(arguments, options)
        return solved._replace(x=solved.x + zero), route, torch.ones_like(arguments.b.real) + zero

    matrix.check(arguments.batch)
    separate = _columns_as_members(arguments)
    if k > 1 and callable(function := options.preconditioner):
        options = replace(options, preconditioner=lambda g: torch.stack([*map(function, g.unbind(-2))], -2))
    evidence = _evidence(separate, options)
    trust = run_rounds(evidence, judge_by(network))
    if not concrete(trust).isfinite().all():
        raise InputError("the robust network gave NaN: check that its parameters are finite")
    unjudged = evidence.active.sum(1, keepdim=True) < evidence.rank + _LEAST_SPARE
    if concrete(unjudged).any():
        count = f" in {int(concrete(unjudged).sum())} of {len(unjudged)} systems" if len(unjudged) > 1 else ""
        _warn_of_no_spares(f"fewer than rank + {_LEAST_SPARE} equations take part{count}")
    idle = 1.0 if separate.weights is None else (separate.weights > 0).to(trust.device).to(trust.dtype)
    trust = torch.where(unjudged, 1.0, torch.where(evidence.active, trust, idle))
    trust = trust.to(matrix.dtype.to_real()).to(matrix.device)

    solved, route = solve_within(trusted(separate, trust), options)
    fields = ("x", "status", "steps", "residual", "history")
    solved = solved._replace(**{field: _as_columns(getattr(solved, field), k) for field in fields})
    return solved, route, _as_columns(trust, k)


def _on_device(network: NeuroFuzzyNetwork, device: torch.device) -> NeuroFuzzyNetwork:
    if network.c.device == device:
        return network
    if network is shipped("trust", _CPU):
        return shipped("trust", device)
    raise InputError(f"the robust network is on {network.c.device} but A is on {device}: move one with .to()")


def _warn_of_no_spares(cause: str) -> None:
    warn_user(
        f"there are no spare equations to judge trust by ({cause}), so x is the ordinary solution with a "
        "trust of 1: add equations, or leave out robust",
        UserWarning,
    )


def _evidence(arguments: Arguments, options: Options) -> Evidence:
    matrix, (m, n) = arguments.matrix, arguments.matrix.shape
    if isinstance(matrix, Stored) and m * n <= max(_DENSE_UP_TO, 8 * matrix.values[0].numel()):
        weighted, b = apply_weights(arguments)
        return RowEvidence(weighted.dense(), b)
    return ResidualEvidence(arguments, options)


def _columns_as_members(arguments: Arguments) -> Arguments:
    """One right-hand side for each member, since each has a trust, and so a weighted matrix, of its own."""
    k = arguments.b.shape[2]
    if k == 1:
        return arguments
    first, *rest = arguments.matrix.parameters
    damp, weights, guess = arguments.damp, arguments.weights, arguments.guess
    return replace(
        arguments,
        matrix=arguments.matrix.with_parameters([first.repeat_interleave(k, 0), *rest]),
        batch=(*arguments.batch, k),
        b=_as_members(arguments.b),
        damp=None if damp is None else damp.repeat_interleave(k, 0),
        weights=None if weights is None else weights.repeat_interleave(k, 0),
        guess=None if guess is None else _as_members(guess),
        bounds=arguments.bounds and (_as_members(arguments.bounds[0]), _as_members(arguments.bounds[1])),
    )


def _as_members(block: Tensor) -> Tensor:
    return block.mT.flatten(0, 1).unsqueeze(2)


def _as_columns(block: Tensor, k: int) -> Tensor:
    """From ``(..., members k, size, 1)`` back to ``(..., members, size, k)``."""
    return block.squeeze(-1).unflatten(-2, (-1, k)).mT
