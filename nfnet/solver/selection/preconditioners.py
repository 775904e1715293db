"""The preconditioners that users can name, and the one that "auto" takes."""

import torch

from nfnet.solver.algebra.forms import Form
from nfnet.solver.algebra.scaling import has_even_columns
from nfnet.solver.interfaces.settings import Settings
from nfnet.solver.preconditioners.base import Identity, Preconditioner, has_kernels
from nfnet.solver.preconditioners.function import Function
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.ssor import SSOR

KINDS: tuple[type[Preconditioner], ...] = (Identity, Jacobi, SSOR, Multilevel)
NAMED = {kind.name: kind for kind in KINDS}


def needs_entries(preconditioner: object) -> bool:
    """Whether this value of `preconditioner=` needs a stored matrix."""
    if not isinstance(preconditioner, str):
        return False
    return preconditioner == "factor" or NAMED.get(preconditioner, Identity).needs_entries


def named_preconditioner(
    form: Form, settings: Settings, batch: tuple[int, ...], dtype: torch.dtype
) -> Preconditioner:
    """Set up the preconditioner that the user has named or given. A function sees vectors of this dtype."""
    if callable(settings.preconditioner):
        return Function(settings.preconditioner, batch, dtype)
    return NAMED[settings.preconditioner].build(form, settings.network, settings.auto_network)


def strongest_automatic(form: Form) -> type[Preconditioner]:
    """Return the sweep where it is compiled and needs no BᴴB to be formed, and else Jacobi."""
    return SSOR if form.hermitian and has_kernels(form) else Jacobi


def automatic_preconditioner(form: Form, settings: Settings, full_rank: bool) -> Preconditioner:
    """Set up the preconditioner for "auto". Steps without one need no probe, and so may be cheaper."""
    kind = strongest_automatic(form)
    m, n = form.matrix.shape
    # Scaling the unknowns of a wide B would take a second iteration to get back to the least norm.
    has_wide_null_space = m < n and not full_rank
    if kind is Jacobi and (has_wide_null_space or has_even_columns(form.scale * form.nonzero_columns)):
        kind = Identity
    return kind.build(form, None, settings.auto_network)
