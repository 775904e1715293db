"""Equations with missing entries: those that a NumPy mask hides, and NaN or infinity under a weight of 0."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from nfnet.arguments.layout import Arguments, Layout, as_members, columns_as_members
from nfnet.operators.base import Matrix, Stored
from nfnet.operators.finite import all_finite
from nfnet.torch_support.modes import capturing, concrete


def unmasked(value: Any) -> tuple[Any, Tensor | None]:
    """Return a masked array with zeros for its hidden entries, and its mask. Other values get no mask."""
    if isinstance(value, (list, tuple)) and any(isinstance(row, np.ma.MaskedArray) for row in value):
        with suppress(ValueError):  # Rows of unequal lengths are refused later.
            value = np.ma.stack(value)
    if not isinstance(value, np.ndarray) or not np.ma.is_masked(value):
        return value, None
    return np.ma.filled(value, 0), torch.from_numpy(np.ma.getmaskarray(value).copy())


def without_hidden_b(arguments: Arguments, hidden: Tensor) -> Arguments:
    """Give a weight of 0 to the equations whose b was masked. `hidden` has the user's shape of b."""
    layout = arguments.layout
    if layout.shapes is not None:
        hidden = hidden.flatten(-len(layout.shapes[0]))
    shown = layout.fold(~hidden, hidden.shape[-1 if layout.vector else -2])
    columns_differ = (shown != shown[..., :1]).any()
    if columns_differ:
        arguments = replace(columns_as_members(arguments), layout=layout.separated())
        shown = as_members(shown)
    weights = shown[..., :1].to(arguments.b.real)
    if arguments.split:
        weights = weights.repeat(1, 2, 1)
    weights = pad(weights, (0, 0, 0, arguments.penalties), value=1.0)
    return replace(arguments, weights=weights if arguments.weights is None else arguments.weights * weights)


def _may_be_missing(values: Tensor) -> bool:
    return capturing() or not all_finite(concrete(values))


def clean_b(b: Tensor, weights: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """Put zeros for the NaN and infinity that only equations of weight 0 hold.

    `b` has the user's shape, and `weights` is a block. They come back with no gradient for those equations.
    """
    if not _may_be_missing(b):
        return b, weights
    totals = layout.unfold(weights.detach().expand(-1, -1, layout.width)).sum_to_size(b.shape)
    missing = ~b.isfinite() & (totals == 0).to(b.device)
    rows = layout.fold(missing, weights.shape[1]).any(2, keepdim=True).to(weights.device)
    return torch.where(missing, 0, b), torch.where(rows, 0.0, weights)


def clean_matrix(matrix: Matrix, weights: Tensor) -> tuple[Matrix, Tensor]:
    """Do for A what `clean_b` does for b. An Operator stays as it is, since NaN spoils all of Aᴴ y."""
    if not isinstance(matrix, Stored) or not _may_be_missing(matrix.values):
        return matrix, weights
    not_finite = ~matrix.values.isfinite()
    missing = matrix.with_values(not_finite.to(weights.dtype)).scaled((weights == 0).to(weights.dtype))
    cleaned = matrix.with_values(torch.where(missing.values > 0, 0, matrix.values))
    return cleaned, torch.where(missing.row_sizes > 0, 0.0, weights)
