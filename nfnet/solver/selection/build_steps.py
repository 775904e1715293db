"""The builder of Polak-Ribière steps, which picks the preconditioner for `"auto"`."""

import torch

from nfnet.solver.forms import Form
from nfnet.solver.krylov.polak_ribiere import PolakRibiere
from nfnet.solver.method import Method
from nfnet.solver.preconditioners.base import Identity, Preconditioner, compilable
from nfnet.solver.preconditioners.function import Function
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.ssor import SSOR
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.scaling import spread
from nfnet.solver.selection.assembly import least_norm
from nfnet.solver.selection.costs import FactorCost
from nfnet.solver.selection.locality import suits_multilevel
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.solver.selection.traits import Traits

_EVEN_COLUMNS = 4.0  # columns within this ratio gain less from scaling than the test of rank would cost


def automatic_kind(form: Form) -> type[Preconditioner]:
    return SSOR if form.hermitian and compilable(form) else Jacobi


def steps(traits: Traits, form: Form, cost: FactorCost | None = None) -> Method | None:
    """Polak-Ribière steps, unless a factor of this `cost` is better from the start."""
    if cost is not None and (traits.name == "factor" or cost.at_once()):
        return None
    name, options, full_rank = traits.name, traits.options, traits.needs_no_probe(form)
    if callable(name):
        M: Preconditioner = Function(name, traits.batch, traits.data)
    elif name != "auto":
        M = NAMED[name].build(form, options.network, options.auto_network)
    else:
        kind, (m, n) = automatic_kind(form), form.matrix.shape
        # Scaling the unknowns of a wide B would take a second iteration to get back to the least norm.
        if kind is Jacobi and ((m < n and not full_rank) or _has_even_columns(form)):
            kind = Identity
        M = kind.build(form, None, options.auto_network)
    return least_norm(PolakRibiere(form, M), FULL_RANK if full_rank else None)


def multilevel(traits: Traits, form: Form, neutral: bool = False) -> Method:
    options = traits.options
    M = Multilevel.build(form, *((None, "neutral") if neutral else (options.network, options.auto_network)))
    return least_norm(PolakRibiere(form, M), FULL_RANK if traits.needs_no_probe(form) else None)


def multilevel_if_it_wins(traits: Traits, form: Form) -> Method | None:
    return (
        multilevel(traits, form)
        if suits_multilevel(form) and (form.hermitian or not traits.light_rows_matter)
        else None
    )


def _has_even_columns(form: Form) -> bool:
    return bool(torch.as_tensor(spread(form.scale * form.live) <= _EVEN_COLUMNS).all())
