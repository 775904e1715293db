"""A robust solve: each equation is weighted by the trust that a network's rules put in it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments, columns_as_members
from nfnet.arguments.options import Options
from nfnet.autodiff.implicit import BlockSolution
from nfnet.autodiff.row_weights import apply_weights
from nfnet.errors import InputError
from nfnet.fitting.bounded.solve import solve_within
from nfnet.fitting.robust.breakdown import checked_trust, is_unjudged, warn_of_no_factor, warn_of_no_spares
from nfnet.fitting.robust.consensus import informed_start
from nfnet.fitting.robust.evidence import Evidence, ResidualEvidence, RowEvidence, with_trust
from nfnet.fitting.robust.knowledge import Knowledge, Trust, knowledge_of
from nfnet.fitting.robust.rounds import feature_names, judge_by, run_rounds
from nfnet.fitting.robust.sparse.evidence import SparseEvidence
from nfnet.fitting.robust.sparse.search import is_affordable
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.shipped_rules import shipped
from nfnet.operators.base import Stored
from nfnet.operators.composed import as_sparse
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.scaling import NEAR_ONE, overall_scale
from nfnet.solver.reporting.route import Stage
from nfnet.torch_support.modes import concrete, transformed

_FEW_SPARE = 4  # equations for each unknown
_DENSE_UP_TO = 2**22  # entries of a sparse A that may be made dense
_CPU = torch.device("cpu")


def as_trust(robust: bool | NeuroFuzzyNetwork | Trust) -> Trust | None:
    """What `robust=` stands for, with its network."""
    if robust is False:
        return None
    if not isinstance(robust, bool | NeuroFuzzyNetwork | Trust):
        raise InputError(
            f"robust must be True, False, a Trust or a NeuroFuzzyNetwork, got {type(robust).__name__}: "
            "read a rule file with NeuroFuzzyNetwork.load(path)"
        )
    trust = robust if isinstance(robust, Trust) else Trust(None if isinstance(robust, bool) else robust)
    if trust.network is None:
        return replace(trust, network=shipped("trust", _CPU))
    feature_names(trust.network)
    if trust.network.link == "exp":
        raise InputError('trust lies in [0, 1], but the robust network has link="exp": use link="sigmoid"')
    return trust


def solve_robust(
    arguments: Arguments, options: Options, given: Trust
) -> tuple[BlockSolution, list[Stage], Tensor]:
    """The solve, its route, and the trust as a ``(members, m, k)`` block."""
    assert given.network is not None
    if arguments.split:
        raise InputError(
            "robust does not work with a real x and complex data: let the Operator return the real and "
            "imaginary parts as rows, and tie each pair by Trust(groups=...)"
        )
    matrix, k, known = arguments.matrix, arguments.b.shape[2], knowledge_of(given, arguments)
    (m, n), network = matrix.shape, _on_device(given.network, matrix.device)
    if m <= n or n == 0 or arguments.b.numel() == 0:
        if m <= n:
            warn_of_no_spares(f"A is {m}×{n}")
        # DistributedDataParallel waits for a gradient for every trainable parameter, even one that is zero.
        zero = sum(0 * p.sum() for p in network.parameters() if p.requires_grad)
        solved, route = solve_within(arguments, options)
        return solved._replace(x=solved.x + zero), route, torch.ones_like(arguments.b.real) + zero

    matrix.check(arguments.batch)
    separate = columns_as_members(arguments)
    if k > 1 and callable(function := options.preconditioner):
        options = replace(options, preconditioner=lambda g: torch.stack([*map(function, g.unbind(-2))], -2))
    evidence, judge = _evidence(separate, options, known), judge_by(network)
    verdict = run_rounds(evidence, judge, known)
    if not concrete(verdict.trust).isfinite().all():
        raise InputError("the robust network gave NaN: check that its parameters are finite")
    trust = checked_trust(evidence, verdict, judge, known)
    idle = 1.0 if separate.weights is None else (separate.weights > 0).to(trust.device).to(trust.dtype)
    trust = torch.where(is_unjudged(evidence), 1.0, torch.where(evidence.active, trust, idle))
    trust = trust.to(matrix.dtype.to_real()).to(matrix.device)

    solved, route = solve_within(with_trust(separate, trust), options)
    fields = ("x", "status", "steps", "residual", "history")
    solved = solved._replace(**{field: _as_columns(getattr(solved, field), k) for field in fields})
    return solved, route, _as_columns(trust, k)


def _on_device(network: NeuroFuzzyNetwork, device: torch.device) -> NeuroFuzzyNetwork:
    if network.c.device == device:
        return network
    if network is shipped("trust", _CPU):
        return shipped("trust", device)
    raise InputError(f"the robust network is on {network.c.device} but A is on {device}: move one with .to()")


def _evidence(arguments: Arguments, options: Options, known: Knowledge) -> Evidence:
    matrix, (m, n) = arguments.matrix, arguments.matrix.shape
    if not isinstance(matrix, Stored):
        return ResidualEvidence(arguments, options, known)
    if _is_sparse(matrix):
        weighted, b = apply_weights(arguments.widened())
        assert isinstance(weighted, Stored)
        with torch.no_grad():
            alpha = overall_scale(weighted.largest(), NEAR_ONE)
        weighted = weighted if alpha is None else weighted.scaled(1 / alpha)
        if is_affordable(
            sparse := as_sparse(weighted.with_values(weighted.values.detach())), options.max_memory
        ):
            return SparseEvidence(weighted, sparse, b, known, torch.finfo(matrix.dtype).eps)
        if m <= _FEW_SPARE * n:
            warn_of_no_factor()
    if m * n > max(_DENSE_UP_TO, 8 * matrix.values[0].numel()):
        return ResidualEvidence(arguments, options, known)
    weighted, b = apply_weights(arguments)
    return RowEvidence(weighted.dense(), b, partial(informed_start, known=known))


def _is_sparse(matrix: Stored) -> bool:
    """Whether few equations bear on each unknown. A dense layout counts only with few spare equations."""
    (m, n), values = matrix.shape, matrix.values
    if not values.is_cpu or transformed():
        return False
    if isinstance(matrix, Sparse):
        return values.shape[1] <= m * n / (2 if m <= _FEW_SPARE * n else 4)
    return m <= _FEW_SPARE * n and bool((values != 0).any(0).sum() <= m * n / 8)


def _as_columns(block: Tensor, k: int) -> Tensor:
    """From ``(..., members k, size, 1)`` back to ``(..., members, size, k)``."""
    return block.squeeze(-1).unflatten(-2, (-1, k)).mT
