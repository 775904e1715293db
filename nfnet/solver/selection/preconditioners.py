"""The preconditioners that users can name."""

from nfnet.solver.preconditioners.base import Identity, Preconditioner
from nfnet.solver.preconditioners.jacobi import Jacobi
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.ssor import SSOR

KINDS: tuple[type[Preconditioner], ...] = (Identity, Jacobi, SSOR, Multilevel)
NAMED = {kind.name: kind for kind in KINDS}
