"""The noise after a robust fit, which must not be judged from the trusted equations alone.

Among few equations, some agree closely by chance. Trust settles on those and drops good ones, so that their
residuals understate the noise. As in a forward search for outliers, a distrusted equation therefore counts
again unless Student's t shows it to be far out. Blocks are ``(members, m, 1)``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.fitting.robust.scale import total
from nfnet.solver.algebra.scaling import column_units

#: An equation with less trust than this is left out, so that it cannot seem to fix an unknown.
NO_TRUST = 1e-6
#: An equation is far out beyond this many standard deviations, if the noise is known exactly.
_FAR_OUT = 3.4
#: With one round, intervals on 20 equations cover 92.5%. With many, moderate outliers let each other in.
_ROUNDS = 2
#: From these degrees of freedom on, chance no longer makes a majority agree much more closely than the noise.
_FEW_FREEDOMS = 30
#: No such chance explains a residual of this many estimated standard deviations.
_GROSS = 30.0


class Sample(NamedTuple):
    """The equations that the noise is estimated from."""

    #: The norm of their residuals.
    residual: Tensor
    #: Their number.
    equations: Tensor


def trusted_sample(sizes: Tensor, trust: Tensor) -> tuple[Sample, Tensor]:
    """Return the trusted equations, and the residuals' sizes with infinity in their place."""
    trusted = trust > 0.5 * trust.amax(1, keepdim=True)
    own = torch.where(trusted, sizes, 0.0)
    unit = column_units(own)  # In this unit no square overflows.
    residual = unit * total((own / unit).square()).sqrt()
    sample = Sample(residual=residual, equations=total(trusted).to(sizes.dtype))
    return sample, torch.where(trusted, torch.inf, sizes)


def readmitted(trusted: Sample, distrusted: Tensor, parameters: Tensor) -> Sample:
    """Add the distrusted equations that lie within the prediction interval of a fit with these parameters."""
    sample = trusted
    for _ in range(_ROUNDS):
        freedom = (sample.equations - parameters).clamp_min(1)
        noise = sample.residual / freedom.sqrt()
        leverage = parameters / freedom  # This is about the mean for an equation that the fit has not seen.
        near = distrusted < _student_quantile(freedom) * noise * (1 + leverage).sqrt()
        shares = torch.where(near, distrusted / trusted.residual, 0.0)
        residual = trusted.residual * (1 + total(shares.square())).sqrt()
        sample = Sample(residual=residual, equations=trusted.equations + total(near))
    return sample


def _student_quantile(freedom: Tensor) -> Tensor:
    """Return the t that is as rare as a normal variable beyond `_FAR_OUT`."""
    from scipy.special import ndtr, stdtrit

    quantile = stdtrit(freedom.cpu().numpy(), ndtr(_FAR_OUT))
    return torch.from_numpy(quantile).to(freedom.dtype).to(freedom.device)


def may_agree_by_chance(distrusted: Tensor, readmissions: Tensor, noise: Tensor, freedom: Tensor) -> Tensor:
    """Tell whether a small fit still leaves out a third of its spare equations, for moderate errors."""
    left_out = total(distrusted < _GROSS * noise) - readmissions
    return (freedom < _FEW_FREEDOMS) & (2 * left_out >= freedom.clamp_min(1))


def sandwich_factor(sizes: Tensor, trust: Tensor) -> Tensor:
    """Return the variance of x over that of least squares with trust as a fixed weight.

    That trust depends on the residual makes x less certain than its weights say. With ψ(r) = trust · r, the
    sandwich formula gives E ψ² · E trust / (σ E ψ')², and Stein's identity gives E ψ' = E r ψ / σ².
    """
    sizes = torch.where(trust > NO_TRUST, sizes, 0.0)
    unit = column_units(sizes * trust)
    squares = (sizes / unit).square()

    def positive_total(values: Tensor) -> Tensor:
        return total(values).clamp_min(torch.finfo(sizes.dtype).tiny)

    trust_sum = positive_total(trust)
    r_psi = positive_total(trust * squares)
    psi_squared = positive_total(trust.square() * squares)
    near = squares <= _FAR_OUT**2 * r_psi / trust_sum
    counted = ((trust > 0.5) | ((trust > NO_TRUST) & near)).to(sizes.dtype)
    variance = positive_total(counted * squares) / positive_total(counted)
    factor = psi_squared / r_psi * (trust_sum * variance / r_psi)
    return factor.clamp_min(1.0)
