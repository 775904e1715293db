"""The conditions that the tables name. They say when a method suits a system, and when it hands over."""

from collections.abc import Callable

from nfnet.kernels.switch import jit_is_on
from nfnet.operators.base import Stored
from nfnet.operators.dense import Dense
from nfnet.operators.probes import seeded_normal
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import dot
from nfnet.solver.direct.small import is_small
from nfnet.solver.direct.small_batch import real_shape
from nfnet.solver.selection.candidate import Condition, Until
from nfnet.solver.selection.costs import FactorCost, dense_bytes
from nfnet.solver.selection.locality import suits_multilevel
from nfnet.solver.selection.preconditioners import needs_entries
from nfnet.solver.selection.traits import Traits
from nfnet.solver.tolerances.thresholds import anchor_margin
from nfnet.torch_support.modes import has_double

# A batch is worth the wait for its kernel to compile from this many members.
_MANY_MEMBERS = 48
# A batch that fills the vector lanes once is worth that too, if it has this many entries in all.
_FEW_MEMBERS = 8
_MANY_ENTRIES = 2**15
# For more unknowns than this, LAPACK's blocked factors are faster than the batch kernel.
_MOST_UNKNOWNS_IN_BATCH = 64
# As the last resort a sparse matrix is made dense, up to this many unknowns. More would take minutes.
_MOST_UNKNOWNS_MADE_DENSE = 4000
# With fewer unknowns than this, a sparse LU factor is quicker than MINRES or BiCGStab and their probe.
_FEWEST_UNKNOWNS_FOR_SQUARE_STEPS = 2000
# From this many unknowns, even asking for the cost of an LU factor may take longer than those steps.
_MANY_UNKNOWNS = 10_000
# A `max_iter` below this asks for a rough answer, which CGLS gives and those steps may not.
_FEWEST_SQUARE_STEPS = 200
# BiCGStab is scaled by the diagonal, which needs each diagonal entry to be this share of its row's sizes.
_LEAST_DIAGONAL_SHARE = 0.05


# What the user has asked for.


def is_automatic(traits: Traits) -> bool:
    return traits.settings.preconditioner == "auto"


def multilevel_has_rules(traits: Traits) -> bool:
    """Whether the user has named "multilevel" with rules, which may suit this matrix worse than none."""
    return traits.settings.preconditioner == "multilevel" and traits.settings.auto_network != "neutral"


def may_be_indefinite(traits: Traits) -> bool:
    return not traits.assumed_definite


# What the matrix is like.


def is_sparse_batch(traits: Traits) -> bool:
    """A user's preconditioner function needs all members at once, so such a batch stays together."""
    is_batch = isinstance(traits.given, Sparse) and traits.given.members > 1
    return is_batch and not callable(traits.settings.preconditioner)


def is_one_small_matrix(traits: Traits) -> bool:
    matrix = traits.given
    return isinstance(matrix, Dense) and matrix.in_numpy and is_small(*matrix.shape, traits.settings)


def is_many_small_matrices(traits: Traits) -> bool:
    matrix = traits.given
    if not (isinstance(matrix, Dense) and matrix.values.is_cpu and matrix.members > 1):
        return False
    m, n = real_shape(matrix)
    enough = _FEW_MEMBERS if matrix.members * m * n >= _MANY_ENTRIES else _MANY_MEMBERS
    worth_compiling = matrix.members >= enough or traits.settings.compiled
    return (
        is_small(m, n, traits.settings) and n <= _MOST_UNKNOWNS_IN_BATCH and worth_compiling and jit_is_on()
    )


def is_square(traits: Traits) -> bool:
    return traits.square


def looks_definite(traits: Traits) -> bool:
    return traits.looks_definite


def looks_negative_definite(traits: Traits) -> bool:
    """Whether -A looks definite, for an A that steps would otherwise have to square."""
    A = traits.A
    is_exempt = traits.nested or traits.assumed_definite or callable(traits.settings.preconditioner)
    if is_exempt or not traits.square or isinstance(A, Dense):
        return False
    if isinstance(A, Stored):
        diagonal = A.diagonal()
        is_negative = bool(diagonal.max() <= 0) and bool(diagonal.min() < 0)
        return is_negative and traits.negation.looks_definite(traits.criterion.rounding)
    # An operator's diagonal is known only up to its sign.
    x = seeded_normal((1, A.shape[1], 1), A.dtype, A.device)
    return traits.looks_definite and bool((dot(x, A.matvec(x)) < 0).all())


def A_is_a_mesh(traits: Traits) -> bool:
    return suits_multilevel(traits.hermitian)


def N_is_a_mesh(traits: Traits) -> bool:
    return suits_multilevel(traits.normal)


def fits_as_dense(traits: Traits) -> bool:
    A = traits.A
    return min(A.shape) <= _MOST_UNKNOWNS_MADE_DENSE and dense_bytes(A) <= traits.settings.max_memory


# The precision.


def is_large_and_single(traits: Traits) -> bool:
    """Whether the work is in single precision on the CPU, where products in double would be possible."""
    A = traits.A
    return traits.criterion.works_in_single and A.device.type == "cpu" and not A.sharded


def can_step_in_double(traits: Traits) -> bool:
    """Whether steps can read a dense A in double precision, a few rows at a time."""
    return isinstance(traits.A, Dense) and not needs_entries(traits.settings.preconditioner)


def is_single_on_a_device(traits: Traits) -> bool:
    """On the CPU, a matrix that is to be factored is in double precision from the start."""
    return traits.criterion.works_in_single and traits.A.device.type != "cpu"


def device_has_double(traits: Traits) -> bool:
    return has_double(traits.A.device)


def device_lacks_double(traits: Traits) -> bool:
    return not has_double(traits.A.device)


# MINRES and BiCGStab.


def is_symmetric(traits: Traits) -> bool:
    return traits.symmetric


def is_unsymmetric_with_strong_diagonal(traits: Traits) -> bool:
    sums = traits.sparse.line_sums
    return not traits.symmetric and bool((abs(sums.diagonal) > _LEAST_DIAGONAL_SHARE * sums.row_sizes).all())


def is_diagonally_dominant(traits: Traits) -> bool:
    """Whether A is strictly diagonally dominant, and so invertible."""
    sums = traits.sparse.line_sums
    return bool((sums.row_sizes < (2 - anchor_margin(traits.criterion)) * abs(sums.diagonal)).all())


def allows_square_steps(traits: Traits) -> bool:
    """Whether A is large and real and has no empty row, and the user wants a converged answer."""
    A = traits.sparse
    max_iter = traits.settings.max_iter
    wants_rough_answer = max_iter is not None and max_iter < _FEWEST_SQUARE_STEPS
    if wants_rough_answer or A.dtype.is_complex or A.shape[0] < _FEWEST_UNKNOWNS_FOR_SQUARE_STEPS:
        return False
    return is_automatic(traits) and bool(A.line_sums.row_largest.min() > 0)


def square_steps_may_beat_lu(traits: Traits) -> bool:
    """A dominant diagonal spares them their probe, and a large A spares the question."""
    is_large = traits.A.shape[0] >= _MANY_UNKNOWNS
    return is_diagonally_dominant(traits) or is_large or not traits.sparse_lu.cost.is_negligible()


# What factoring shows. These compute the factor, if it fits in memory.


def has_small_inverse(traits: Traits) -> bool:
    return traits.small_system is not None


def has_dense_lu(traits: Traits) -> bool:
    return traits.dense_lu is not None


def is_well_conditioned(traits: Traits) -> bool:
    return traits.dense_factors.cholesky_is_safe


def is_ill_conditioned(traits: Traits) -> bool:
    return not traits.dense_factors.cholesky_is_safe


def is_regular_triangle(traits: Traits) -> bool:
    return traits.sparse_lu.substitution is not None


def has_lu_with_diagonal_pivots(traits: Traits) -> bool:
    return traits.sparse_lu.with_diagonal_pivots is not None


def has_lu_with_pivoting(traits: Traits) -> bool:
    return traits.sparse_lu.with_pivoting is not None


def factor_of_A_is_exact(traits: Traits) -> bool:
    factor = traits.cholesky_of_A.factor
    return factor is not None and factor.exact


def factor_of_A_is_inexact(traits: Traits) -> bool:
    factor = traits.cholesky_of_A.factor
    return factor is not None and not factor.exact


def factor_of_N_is_exact(traits: Traits) -> bool:
    factor = traits.cholesky_of_N.factor
    return factor is not None and factor.exact


def factor_of_N_is_inexact(traits: Traits) -> bool:
    factor = traits.cholesky_of_N.factor
    return factor is not None and not factor.exact


def N_is_clearly_singular(traits: Traits) -> bool:
    factor = traits.cholesky_of_N.factor
    return factor is not None and factor.clearly_singular


def is_undamped(traits: Traits) -> bool:
    return traits.scaled_damp is None


# What a factor costs. The first four name a factor, and the others make conditions of them.

CostOf = Callable[[Traits], FactorCost]


def dense_factor(traits: Traits) -> FactorCost:
    return traits.dense_cost


def cholesky_of_A(traits: Traits) -> FactorCost:
    return traits.cholesky_of_A.cost


def cholesky_of_N(traits: Traits) -> FactorCost:
    return traits.cholesky_of_N.cost


def sparse_lu(traits: Traits) -> FactorCost:
    return traits.sparse_lu.cost


def fits(factor: CostOf) -> Condition:
    """The factor fits in `max_memory`."""
    return lambda traits: factor(traits).fits()


def is_costly(factor: CostOf) -> Condition:
    """Steps may well be cheaper than the factor, and the user has not asked for one."""
    return lambda traits: is_automatic(traits) and not factor(traits).is_negligible()


def may_factor_densely(traits: Traits) -> bool:
    """A dense A is about as large as its factor, so asking for "factor" overrides `max_memory`."""
    return not is_automatic(traits) or traits.dense_cost.fits()


def has_no_better_fallback(traits: Traits) -> bool:
    """False if steps on A come first and a factor fits, since that factor beats steps on AᴴA after them."""
    return not (traits.looks_definite and traits.dense_cost.fits())


def is_cheaper(factor: CostOf) -> Until:
    """The steps have cost what the factor would, or clearly will."""
    return Until(lambda traits, spent, left: factor(traits).is_due(spent, left), first_check=16)


def is_cheaper_than_fast_steps(factor: CostOf, first_check: int) -> Until:
    """The same for steps that should be few. While they look so, the factor is not even analysed."""
    return Until(lambda traits, spent, left: factor(traits).is_due_after_few(spent, left), first_check)
