"""The choice of the factor that gives a matrix's statistics."""

from torch import Tensor

from nfnet.fitting.statistics.dense_inverse import ByDenseFactor
from nfnet.fitting.statistics.inverse import ByMembers, Inverse
from nfnet.fitting.statistics.sparse_inverse import BySparseFactor
from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import Matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.dense import DenseFactors
from nfnet.solver.direct.formed_normal import FormedNormal
from nfnet.solver.direct.sparse_inverse import analysed
from nfnet.solver.selection.traits import Traits

#: A matrix is made dense only up to this many unknowns, which bounds the time for its O(n³) factor.
MOST_FORMED = 4000
#: Up to this many unknowns, a singular sparse matrix gets a dense factor, which resolves far smaller singular
#: values than a Cholesky factor of AᴴA does.
_SURELY_DENSE = 1000


def inverse_of(traits: Traits) -> Inverse | None:
    """Return the inverse for a solver's matrix, or None if it would cost too much."""
    A = traits.A
    damping = traits.normal.damping
    if isinstance(A, Dense) and not traits.flipped and damping is None:
        return ByDenseFactor(traits.dense_factors, None)  # The solve has made this factor already.
    if not (isinstance(A, Sparse) and A.values.is_cpu and jit_is_on()):
        return _dense(traits, A, damping)
    members = []
    for i in range(A.members):
        member = _sparse(traits, A.member(i), None if damping is None else damping[i : i + 1])
        if member is None:
            return None
        members.append(member)
    return ByMembers(members)


def may_be_formed(A: Matrix, max_memory: int) -> bool:
    """Tell whether A may be made dense. Its factor needs about three copies each of A and of AᴴA."""
    m, n = A.shape
    memory = A.members * A.dtype.itemsize * 3 * (m + n) * n
    return n <= MOST_FORMED and memory <= max_memory


def _dense(traits: Traits, A: Matrix, damping: Tensor | None) -> Inverse | None:
    m, n = A.shape
    is_dense_and_tall = isinstance(A, Dense) and m >= n  # Its factor is then no larger than A itself.
    if not (is_dense_and_tall or may_be_formed(A, traits.settings.max_memory)):
        return None
    dense = A if isinstance(A, Dense) else Dense(A.dense())
    return ByDenseFactor(DenseFactors(Form(dense), dense, traits.criterion), damping)


def _sparse(traits: Traits, A: Sparse, damping: Tensor | None) -> Inverse | None:
    """Use a sparse factor for one member, unless it is too large or a dense one can settle its doubts."""
    formed = _analysed(traits, Form(A))
    if formed is None:
        return _dense(traits, A, damping)
    damped = None if damping is None else _analysed(traits, Form(A, damping))
    inverse = BySparseFactor(formed, damped, traits.criterion)
    is_small_and_singular = not inverse.regular and A.shape[1] <= _SURELY_DENSE
    if inverse.unclear or is_small_and_singular:
        dense = _dense(traits, A, damping)
        if dense is not None:
            return dense
    return inverse


def _analysed(traits: Traits, form: Form) -> FormedNormal | None:
    form.memo = traits.memo(form.name)  # This holds the ordering, if the solve has factored the same form.
    return analysed(form, traits.settings.max_memory)
