"""The builder of Polak-Ribière steps, which picks the preconditioner for `"auto"`."""

import torch

from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.scaling import has_even_columns
from nfnet.solver.interfaces.method import Method
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.krylov.polak_ribiere import PolakRibiere
from nfnet.solver.preconditioners.base import Identity, Preconditioner, has_kernels
from nfnet.solver.preconditioners.function import Function
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.ssor import SSOR
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.selection.assembly import least_norm
from nfnet.solver.selection.costs import FactorCost
from nfnet.solver.selection.locality import suits_multilevel
from nfnet.solver.selection.preconditioners import NAMED
from nfnet.solver.selection.traits import Traits


def automatic_kind(form: Form) -> type[Preconditioner]:
    return SSOR if form.hermitian and has_kernels(form) else Jacobi


def steps(traits: Traits, form: Form, cost: FactorCost | None = None) -> Method | None:
    """Polak-Ribière steps, unless a factor of this `cost` is better from the start."""
    if cost is not None and (traits.name == "factor" or cost.at_once()):
        return None
    name, options, full_rank = traits.name, traits.options, traits.needs_no_probe(form)
    if name != "auto":
        M = chosen(form, options, traits.batch, traits.data)
    else:
        kind, (m, n) = automatic_kind(form), form.matrix.shape
        # Scaling the unknowns of a wide B would take a second iteration to get back to the least norm.
        if kind is Jacobi and (
            (m < n and not full_rank) or has_even_columns(form.scale * form.nonzero_columns)
        ):
            kind = Identity
        M = kind.build(form, None, options.auto_network)
    return least_norm(PolakRibiere(form, M), FULL_RANK if full_rank else None)


def plain_steps(traits: Traits) -> Method:
    """On AᴴA with a named preconditioner or a function, and with no care for the least norm."""
    return PolakRibiere(traits.normal, chosen(traits.normal, traits.options, traits.batch, traits.data))


def chosen(form: Form, options: Settings, batch: tuple[int, ...], dtype: torch.dtype) -> Preconditioner:
    name = options.preconditioner
    if callable(name):
        return Function(name, batch, dtype)
    return NAMED[name].build(form, options.network, options.auto_network)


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
