"""Which factor gives a matrix's statistics."""

from torch import Tensor

from nfnet.fitting.statistics.inverse import ByDenseFactor, ByMembers, BySparseFactor, Inverse
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.dense import DenseFactors
from nfnet.solver.direct.sparse_inverse import analysed
from nfnet.solver.selection.traits import Traits

MOST_FORMED = 4000  # unknowns of a matrix that is made dense
_SURELY_DENSE = 1000  # up to which a dense factor settles what a sparse one leaves in doubt


def inverse_of(traits: Traits) -> Inverse | None:
    """None if it would cost too much."""
    A, damping = traits.A, traits.normal.damping
    if isinstance(A, Dense) and not traits.flipped and damping is None:
        return ByDenseFactor(traits.dense_factors, None)
    if not (isinstance(A, Sparse) and A.values.is_cpu and jit_is_on()):
        return _dense(traits, A, damping)
    found = [
        _sparse(traits, A.member(i), None if damping is None else damping[i : i + 1])
        for i in range(A.members)
    ]
    members = [each for each in found if each is not None]
    return ByMembers(members) if len(members) == len(found) else None


def may_be_formed(A: Matrix, max_memory: int) -> bool:
    m, n = A.shape
    return n <= MOST_FORMED and A.members * A.dtype.itemsize * 3 * (m + n) * n <= max_memory


def _dense(traits: Traits, A: Matrix, damping: Tensor | None) -> Inverse | None:
    tall = isinstance(A, Dense) and A.shape[0] >= A.shape[1]
    if not (tall or may_be_formed(A, traits.settings.max_memory)):
        return None
    dense = A if isinstance(A, Dense) else Dense(A.dense())
    return ByDenseFactor(DenseFactors(Form(dense), dense, traits.criterion), damping)


def _sparse(traits: Traits, A: Sparse, damping: Tensor | None) -> Inverse | None:
    forms = [Form(A), *([] if damping is None else [Form(A, damping)])]
    for form in forms:
        form.memo = traits.memo(form.name)  # which holds the ordering, if the solve has factored
    formed = [analysed(form, traits.settings.max_memory) for form in forms]
    if formed[0] is None:
        return _dense(traits, A, damping)
    inverse = BySparseFactor(formed[0], None if damping is None else formed[1], traits.criterion)
    doubtful = inverse.unclear or (not inverse.regular and A.shape[1] <= _SURELY_DENSE)
    return (_dense(traits, A, damping) if doubtful else None) or inverse
