"""A robust solve: x minimizes Σ trust w |b - A x|², where a network's rules give each equation its trust.

A start picks equations that agree with each other. Rounds of fitting and judging then turn the `Evidence`
into trust, which is checked for signs of breakdown. The last step is an ordinary weighted solve.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments, columns_as_members
from nfnet.arguments.options import Options
from nfnet.autodiff.augmented import BlockSolution
from nfnet.autodiff.ordinary import apply_weights
from nfnet.errors import InputError
from nfnet.fitting.bounded.solve import solve_within
from nfnet.fitting.robust.breakdown import checked_trust, lacks_spares, warn_of_no_factor, warn_of_no_spares
from nfnet.fitting.robust.consensus import informed_start
from nfnet.fitting.robust.evidence import Evidence, RowEvidence, with_trust
from nfnet.fitting.robust.knowledge import Knowledge, Trust, knowledge_of
from nfnet.fitting.robust.residual_evidence import ResidualEvidence
from nfnet.fitting.robust.rounds import feature_names, judge_by, run_rounds
from nfnet.fitting.robust.sparse.equations import is_affordable
from nfnet.fitting.robust.sparse.evidence import SparseEvidence
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped
from nfnet.operators.base import Stored
from nfnet.operators.composed import as_sparse
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.scaling import NEAR_ONE, overall_scale
from nfnet.solver.reporting.route import Stage
from nfnet.torch_support.modes import concrete, transformed

#: With up to this many equations for each unknown, half of a sparse A's rows leave many unknowns free.
_FEW_SPARE = 4
#: A sparse A is made dense if it then has at most this many entries, or grows by at most this factor.
_MOST_DENSE_ENTRIES = 2**22
_MOST_GROWTH = 8
_CPU = torch.device("cpu")


class RobustSolution(NamedTuple):
    solved: BlockSolution
    route: list[Stage]
    #: A ``(members, m, k)`` block.
    trust: Tensor


def as_trust(robust: bool | NeuroFuzzyNetwork | Trust) -> Trust | None:
    """Return the `Trust` that the option `robust=` stands for, with its network filled in and checked."""
    if robust is False:
        return None
    if robust is True:
        trust = Trust()
    elif isinstance(robust, NeuroFuzzyNetwork):
        trust = Trust(robust)
    elif isinstance(robust, Trust):
        trust = robust
    else:
        raise InputError(
            f"robust must be True, False, a Trust or a NeuroFuzzyNetwork, got {type(robust).__name__}: "
            "read a rule file with NeuroFuzzyNetwork.load(path)"
        )
    if trust.network is None:
        return replace(trust, network=shipped("trust", _CPU))
    feature_names(trust.network)  # This refuses inputs that are no features.
    if trust.network.link == "exp":
        raise InputError('trust lies in [0, 1], but the robust network has link="exp": use link="sigmoid"')
    return trust


def solve_robust(arguments: Arguments, options: Options, given: Trust) -> RobustSolution:
    """Judge the equations of each member and each column of b on their own, and solve with their trust."""
    assert given.network is not None
    if arguments.split:
        raise InputError(
            "robust does not work with a real x and complex data: let the Operator return the real and "
            "imaginary parts as rows, and tie each pair by Trust(groups=...)"
        )
    known = knowledge_of(given, arguments)
    network = _on_device(given.network, arguments.matrix.device)
    m, n = arguments.matrix.shape
    if m <= n:
        warn_of_no_spares(f"A is {m}×{n}")
    if m <= n or n == 0 or arguments.b.numel() == 0:
        return _solve_with_full_trust(arguments, options, network)

    arguments.matrix.check(arguments.batch)
    k = arguments.b.shape[2]
    separate = columns_as_members(arguments)
    if k > 1:
        options = _for_separate_columns(options)
    trust = _trust(separate, options, network, known)
    solved, route = solve_within(with_trust(separate, trust), options)
    solved = solved._replace(
        x=_as_columns(solved.x, k),
        status=_as_columns(solved.status, k),
        steps=_as_columns(solved.steps, k),
        residual=_as_columns(solved.residual, k),
        history=_as_columns(solved.history, k),
    )
    return RobustSolution(solved=solved, route=route, trust=_as_columns(trust, k))


def _solve_with_full_trust(
    arguments: Arguments, options: Options, network: NeuroFuzzyNetwork
) -> RobustSolution:
    # DistributedDataParallel waits for a gradient for every trainable parameter, even one that is zero.
    zero = sum(0 * p.sum() for p in network.parameters() if p.requires_grad)
    solved, route = solve_within(arguments, options)
    trust = torch.ones_like(arguments.b.real) + zero
    return RobustSolution(solved=solved._replace(x=solved.x + zero), route=route, trust=trust)


def _for_separate_columns(options: Options) -> Options:
    """Let a user's preconditioner still see b's own batch shape, although b's columns are members."""
    preconditioner = options.preconditioner
    if not callable(preconditioner):
        return options

    def column_by_column(vectors: Tensor) -> Tensor:
        return torch.stack([preconditioner(column) for column in vectors.unbind(-2)], -2)

    return replace(options, preconditioner=column_by_column)


def _trust(arguments: Arguments, options: Options, network: NeuroFuzzyNetwork, known: Knowledge) -> Tensor:
    """Return each equation's trust, in A's precision and on its device."""
    evidence = _evidence(arguments, options, known)
    judge = judge_by(network)
    verdict = run_rounds(evidence, judge, known)
    if not concrete(verdict.trust).isfinite().all():
        raise InputError("the robust network gave NaN: check that its parameters are finite")
    trust = checked_trust(evidence, verdict, judge, known)

    # Of the equations that take no part, 0 = 0 has a trust of 1, and one of weight zero has none.
    inactive_trust: Tensor | float = 1.0
    if arguments.weights is not None:
        inactive_trust = (arguments.weights > 0).to(trust.device).to(trust.dtype)
    trust = torch.where(evidence.active, trust, inactive_trust)
    trust = torch.where(lacks_spares(evidence), 1.0, trust)
    return trust.to(arguments.matrix.dtype.to_real()).to(arguments.matrix.device)


def _on_device(network: NeuroFuzzyNetwork, device: torch.device) -> NeuroFuzzyNetwork:
    """Return the network if it is on A's device. Only the shipped one follows A there."""
    if network.c.device == device:
        return network
    if network is shipped("trust", _CPU):
        return shipped("trust", device)
    raise InputError(f"the robust network is on {network.c.device} but A is on {device}: move one with .to()")


def _evidence(arguments: Arguments, options: Options, known: Knowledge) -> Evidence:
    """Choose the best evidence that A's kind and size allow."""
    matrix = arguments.matrix
    m, n = matrix.shape
    if not isinstance(matrix, Stored):
        return ResidualEvidence(arguments, options, known)
    if _is_sparse(matrix):
        evidence = _sparse_evidence(arguments, options, known)
        if evidence is not None:
            return evidence
        if m <= _FEW_SPARE * n:
            warn_of_no_factor()
    if m * n > max(_MOST_DENSE_ENTRIES, _MOST_GROWTH * matrix.values[0].numel()):
        return ResidualEvidence(arguments, options, known)
    weighted, b = apply_weights(arguments)
    return RowEvidence(weighted.dense(), b, partial(informed_start, known=known))


def _sparse_evidence(arguments: Arguments, options: Options, known: Knowledge) -> SparseEvidence | None:
    """Return None if a sparse factor of AᴴA would cost too much."""
    weighted, b = apply_weights(arguments.widened())
    assert isinstance(weighted, Stored)
    with torch.no_grad():
        scale = overall_scale(weighted.largest(), NEAR_ONE)
    if scale is not None:
        weighted = weighted.scaled(1 / scale)  # This keeps AᴴA in range, and changes no residual.
    detached = as_sparse(weighted.with_values(weighted.values.detach()))
    if not is_affordable(detached, options.max_memory):
        return None
    return SparseEvidence(weighted, detached, b, known, torch.finfo(arguments.matrix.dtype).eps)


def _is_sparse(matrix: Stored) -> bool:
    """Tell whether few equations bear on each unknown, by the limits that docs/trust.md lists."""
    m, n = matrix.shape
    values = matrix.values
    if not values.is_cpu or transformed():
        return False
    has_few_spares = m <= _FEW_SPARE * n
    if isinstance(matrix, Sparse):
        most_fill = 1 / 2 if has_few_spares else 1 / 4
        return values.shape[1] <= most_fill * m * n
    return has_few_spares and bool((values != 0).any(0).sum() <= m * n / 8)


def _as_columns(block: Tensor, k: int) -> Tensor:
    """Turn ``(..., members · k, size, 1)`` back into ``(..., members, size, k)``."""
    return block.squeeze(-1).unflatten(-2, (-1, k)).mT
