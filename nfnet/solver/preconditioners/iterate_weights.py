"""Step weights that follow the iterate, for method="cgls". They need no entries of A.

When the steps stop early, weights change the answer: rules can hold noise back where the estimate is flat,
and let edges grow. Polak-Ribière's β allows weights that change from step to step.
"""

import math

import torch
from torch import Tensor

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.conventions import ITERATE_TERMS
from nfnet.operators.base import column_squares
from nfnet.solver.preconditioners.features import weights_for


def reads_iterate(network: NeuroFuzzyNetwork) -> bool:
    """Return whether any of the network's inputs is a feature of the iterate."""
    return any(name in ITERATE_TERMS for name in network.inputs)


def iterate_names(network: NeuroFuzzyNetwork) -> tuple[str, ...]:
    """Return the features that the network reads. Raise an error unless it suits `iterate_weights`."""
    if network.link != "exp" or not set(network.inputs) <= ITERATE_TERMS.keys():
        raise InputError(
            f"network reads {', '.join(network.inputs)} with link={network.link!r}, but weights that follow "
            f'the iterate need link="exp" and can depend only on {", ".join(ITERATE_TERMS)}'
        )
    return network.inputs


def _against_typical(v: Tensor, signed: bool = False) -> Tensor:
    """Return asinh(|v| / rms), with the root mean square of each column. A real v may keep its sign."""
    mean_square = column_squares(v) / v.shape[-2]
    if v.is_complex() or not signed:
        v = v.abs()
    return (v * torch.where(mean_square > 0, mean_square, 1.0).rsqrt()).asinh()


def iterate_weights(
    network: NeuroFuzzyNetwork, x: Tensor, descent: Tensor, stride: Tensor, step: int
) -> Tensor:
    """Return a weight v > 0 for each entry of x. `stride` is the last direction, and `step` counts from 0."""
    features = {
        "estimate": lambda: _against_typical(x, signed=True),
        "descent": lambda: _against_typical(descent),
        "stride": lambda: _against_typical(stride),
        "progress": lambda: torch.full_like(x.real, math.log(1 + step)),
    }
    inputs = torch.stack([features[name]() for name in network.inputs], -1)
    return weights_for(inputs, network)[..., 0]
