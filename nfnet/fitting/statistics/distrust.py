"""The noise after a robust fit, which must not be judged from the trusted equations alone.

Among few equations, some agree closely by chance. Trust settles on those and drops good ones, so that their
residuals understate the noise. As in a forward search for outliers, a distrusted equation therefore counts
again unless Student's t shows it to be far out. Blocks are ``(members, m, 1)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.solver.algebra.scaling import column_units

NO_TRUST = 1e-6  # below which an equation is left out, so that it cannot seem to fix an unknown
_FAR_OUT = 3.4  # standard deviations, if the noise is known
# With one round, intervals on 20 equations cover 92.5%. With many, moderate outliers let each other in.
_ROUNDS = 2
_FEW_FREEDOMS = 30  # from which chance no longer makes a majority agree much more closely than the noise
_GROSS = 30.0  # estimated standard deviations, which no such chance explains


class Sample(NamedTuple):
    """The equations that the noise is estimated from."""

    #: The norm of their residuals.
    residual: Tensor
    equations: Tensor


def trusted_sample(sizes: Tensor, trust: Tensor) -> tuple[Sample, Tensor]:
    """Return the trusted equations, and the residuals' sizes with infinity in their place."""
    trusted = trust > 0.5 * trust.amax(1, keepdim=True)
    own = torch.where(trusted, sizes, 0.0)
    unit = column_units(own)  # so that no square overflows
    residual = unit * (own / unit).square().sum(1, keepdim=True).sqrt()
    count = trusted.sum(1, keepdim=True).to(sizes.dtype)
    return Sample(residual, count), torch.where(trusted, torch.inf, sizes)


def readmitted(trusted: Sample, distrusted: Tensor, parameters: Tensor) -> Sample:
    """Add the distrusted equations that lie within the prediction interval of a fit with these parameters."""
    sample = trusted
    for _ in range(_ROUNDS):
        freedom = (sample.equations - parameters).clamp_min(1)
        noise = sample.residual / freedom.sqrt()
        leverage = parameters / freedom  # about the mean, for an equation that the fit has not seen
        near = distrusted < _student_quantile(freedom) * noise * (1 + leverage).sqrt()
        shares = torch.where(near, distrusted / trusted.residual, 0.0)
        residual = trusted.residual * (1 + shares.square().sum(1, keepdim=True)).sqrt()
        sample = Sample(residual, trusted.equations + near.sum(1, keepdim=True))
    return sample


def _student_quantile(freedom: Tensor) -> Tensor:
    """The t that is as rare as a normal variable beyond `_FAR_OUT`."""
    from scipy.special import ndtr, stdtrit

    quantile = stdtrit(freedom.cpu().numpy(), ndtr(_FAR_OUT))
    return torch.from_numpy(quantile).to(freedom.dtype).to(freedom.device)


def may_agree_by_chance(distrusted: Tensor, readmissions: Tensor, noise: Tensor, freedom: Tensor) -> Tensor:
    """Whether a small fit still leaves out a third of its spare equations, for errors that are not gross."""
    left_out = (distrusted < _GROSS * noise).sum(1, keepdim=True) - readmissions
    return (freedom < _FEW_FREEDOMS) & (2 * left_out >= freedom.clamp_min(1))


def sandwich_factor(sizes: Tensor, trust: Tensor) -> Tensor:
    """The variance of x over that of least squares with trust as a fixed weight.

    That trust depends on the residual makes x less certain than its weights say. With ψ(r) = trust · r, the
    sandwich formula gives E ψ² · E trust / (σ E ψ')², and Stein's identity gives E ψ' = E r ψ / σ².
    """
    sizes = torch.where(trust > NO_TRUST, sizes, 0.0)
    unit = column_units(sizes * trust)
    squares = (sizes / unit).square()

    def total(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True).clamp_min(torch.finfo(sizes.dtype).tiny)

    trimmed = total(trust * squares)
    near = squares <= _FAR_OUT**2 * trimmed / total(trust)
    counted = ((trust > 0.5) | ((trust > NO_TRUST) & near)).to(sizes.dtype)
    variance = total(counted * squares) / total(counted)
    factor = total(trust.square() * squares) / trimmed * (total(trust) * variance / trimmed)
    return factor.clamp_min(1.0)
