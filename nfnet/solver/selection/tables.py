"""The methods for each kind of matrix, in the order in which they are tried.

The runner takes the first candidate whose conditions hold. If that method fails, or its `until` comes true,
the next one goes on from its iterate. Most systems need only the first.
"""

from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse
from nfnet.solver.preconditioners.base import has_kernels
from nfnet.solver.reporting.route import HandOver
from nfnet.solver.reporting.status import Status
from nfnet.solver.selection import builders as build
from nfnet.solver.selection.candidate import Candidate, Table
from nfnet.solver.selection.conditions import (
    A_is_a_mesh,
    N_is_a_mesh,
    N_is_clearly_singular,
    allows_square_steps,
    can_step_in_double,
    cholesky_of_A,
    cholesky_of_N,
    dense_factor,
    device_has_double,
    device_lacks_double,
    factor_of_A_is_exact,
    factor_of_A_is_inexact,
    factor_of_N_is_exact,
    factor_of_N_is_inexact,
    fits,
    fits_as_dense,
    has_dense_lu,
    has_lu_with_diagonal_pivots,
    has_lu_with_pivoting,
    has_no_better_fallback,
    has_small_inverse,
    is_automatic,
    is_cheaper,
    is_cheaper_than_fast_steps,
    is_costly,
    is_ill_conditioned,
    is_large_and_single,
    is_many_small_matrices,
    is_one_small_matrix,
    is_regular_triangle,
    is_single_on_a_device,
    is_sparse_batch,
    is_square,
    is_symmetric,
    is_undamped,
    is_unsymmetric_with_strong_diagonal,
    is_well_conditioned,
    looks_definite,
    looks_negative_definite,
    may_be_indefinite,
    may_factor_densely,
    multilevel_has_rules,
    sparse_lu,
    square_steps_may_beat_lu,
)
from nfnet.solver.selection.repairs import has_enough_heavy_rows, with_repairs
from nfnet.solver.selection.traits import Traits

ON_A = "Polak-Ribière on A"
ON_N = "Polak-Ribière on {N}"


def select(traits: Traits) -> Table:
    """Return the candidates for a system that no method of `AS_GIVEN` has solved."""
    if traits.settings.method == "cgls":
        return CGLS
    if looks_negative_definite(traits):
        return NEGATIVE_DEFINITE
    return with_repairs(traits, _table_for(traits))


def _table_for(traits: Traits) -> Table:
    A = traits.A
    if not traits.may_factor:
        return NAMED_PRECONDITIONER
    if A.sharded:
        return SHARDED
    if isinstance(A, Dense):
        return DENSE
    if not isinstance(A, Sparse):
        return MATRIX_FREE
    if not has_kernels(traits.equations):
        return SPARSE_WITHOUT_KERNELS if is_automatic(traits) else MATRIX_FREE
    if traits.looks_definite:
        # The first steps or the factor may show that A is not definite after all.
        return SPARSE_DEFINITE + SPARSE_SQUARE
    return SPARSE_SQUARE if traits.square else SPARSE_RECTANGULAR


#: These come first. They take the system as it was given, and so spare it the checks and the scaling.
AS_GIVEN = (
    Candidate("each member", when=[is_sparse_batch], build=build.each_member),
    Candidate("small", when=[is_one_small_matrix, has_small_inverse], build=build.small_inverse),
    Candidate("small batch", when=[is_many_small_matrices], build=build.batched_cholesky),
)

CGLS = (Candidate("CGLS", when=[], build=build.steps_from_the_start),)

NEGATIVE_DEFINITE = (Candidate("negated", when=[], build=build.negated),)

#: The user has named a preconditioner or given a function, so nothing is factored.
NAMED_PRECONDITIONER = (
    Candidate(ON_A, when=[looks_definite], build=build.steps_on_A),
    Candidate(ON_A, when=[looks_definite, multilevel_has_rules], build=build.neutral_multilevel_on_A),
    Candidate(ON_N, when=[may_be_indefinite], build=build.steps_on_N, needs_even_rows=True),
    Candidate(ON_N, when=[may_be_indefinite, multilevel_has_rules], build=build.neutral_multilevel_on_N),
    Candidate(
        "in double precision",
        when=[is_large_and_single, can_step_in_double],
        build=build.steps_in_double,
        unless_after=Status.NOT_POSITIVE_DEFINITE,
    ),
)

SHARDED = (
    Candidate(
        ON_N,
        when=[is_costly(dense_factor)],
        build=build.steps_on_N,
        until=is_cheaper(dense_factor),
        needs_even_rows=True,
    ),
    Candidate("tall-skinny QR", when=[fits(dense_factor)], build=build.tall_skinny_qr),
)

#: Steps come before a dense factor for as long as they are the cheaper way.
_STEPS_BEFORE_DENSE = (
    Candidate(
        ON_A,
        when=[is_costly(dense_factor), looks_definite],
        build=build.steps_on_A,
        until=is_cheaper(dense_factor),
    ),
    Candidate(
        ON_N,
        when=[is_costly(dense_factor), has_no_better_fallback],
        build=build.steps_on_N,
        until=is_cheaper(dense_factor),
        needs_even_rows=True,
    ),
)

DENSE = (
    *_STEPS_BEFORE_DENSE,
    Candidate("dense LU", when=[may_factor_densely, is_square, has_dense_lu], build=build.dense_lu),
    Candidate("dense Cholesky", when=[may_factor_densely, is_well_conditioned], build=build.dense_cholesky),
    # Where Cholesky is not safe in single precision, QR in single precision would not find the rank.
    Candidate(
        "in double precision",
        when=[may_factor_densely, is_single_on_a_device, device_has_double],
        build=build.factors_in_double,
    ),
    Candidate(
        "in double precision",
        when=[may_factor_densely, is_single_on_a_device, device_lacks_double],
        build=build.factors_on_the_cpu,
    ),
    Candidate(
        "dense QR", when=[may_factor_densely, is_ill_conditioned], build=build.dense_qr, needs_even_rows=True
    ),
)

MATRIX_FREE = (*_STEPS_BEFORE_DENSE, Candidate("formed", when=[fits(dense_factor)], build=build.as_dense))

_MADE_DENSE = Candidate("made dense", when=[fits_as_dense], build=build.as_dense)

#: On another device, or without Numba, there is no sparse factor.
SPARSE_WITHOUT_KERNELS = (
    Candidate(ON_A, when=[looks_definite], build=build.steps_on_A),
    Candidate(ON_N, when=[], build=build.steps_on_N, needs_even_rows=True),
    _MADE_DENSE,
)

SPARSE_DEFINITE = (
    Candidate(
        ON_A,
        when=[is_automatic, A_is_a_mesh],
        build=build.multilevel_on_A,
        until=is_cheaper_than_fast_steps(cholesky_of_A, first_check=8),
    ),
    Candidate(
        ON_A,
        when=[is_costly(cholesky_of_A)],
        build=build.steps_on_A,
        until=is_cheaper(cholesky_of_A),
        unless_after=HandOver.FACTOR_IS_CHEAPER,
    ),
    Candidate(
        "sparse Cholesky of A",
        when=[factor_of_A_is_exact],
        build=build.exact_cholesky_of_A,
        unless_after=Status.NOT_POSITIVE_DEFINITE,
    ),
    Candidate(
        f"{ON_A}, with a shifted factor",
        when=[factor_of_A_is_inexact],
        build=build.steps_with_factor_of_A,
        unless_after=Status.NOT_POSITIVE_DEFINITE,
    ),
)

_STEPS_BEFORE_CHOLESKY = Candidate(
    ON_N,
    when=[is_costly(cholesky_of_N)],
    build=build.steps_on_N,
    until=is_cheaper(cholesky_of_N),
    needs_even_rows=True,
)

#: The next two tables end with these. After the first of them, N is singular or nearly so.
_SPARSE_NORMAL_FACTORS = (
    Candidate("sparse Cholesky of {N}", when=[factor_of_N_is_exact], build=build.exact_cholesky_of_N),
    Candidate(
        "sparse Cholesky on the range",
        when=[is_undamped, N_is_clearly_singular],
        build=build.cholesky_on_the_range,
        partial=True,
        for_singular=True,
    ),
    Candidate(
        f"{ON_N}, with a shifted factor",
        when=[factor_of_N_is_inexact],
        build=build.steps_with_factor_of_N,
        for_singular=True,
    ),
    _MADE_DENSE,
)

SPARSE_SQUARE = (
    Candidate("substitution", when=[is_regular_triangle], build=build.substitution),
    Candidate(
        "MINRES",
        when=[allows_square_steps, is_symmetric, square_steps_may_beat_lu],
        build=build.minres,
        until=is_cheaper_than_fast_steps(sparse_lu, first_check=64),
    ),
    Candidate(
        "BiCGStab",
        when=[allows_square_steps, is_unsymmetric_with_strong_diagonal, square_steps_may_beat_lu],
        build=build.bicgstab,
        until=is_cheaper_than_fast_steps(sparse_lu, first_check=64),
    ),
    Candidate(
        ON_N,
        when=[is_costly(sparse_lu)],
        build=build.steps_on_N,
        until=is_cheaper(sparse_lu),
        needs_even_rows=True,
    ),
    Candidate("sparse LU", when=[has_lu_with_diagonal_pivots], build=build.lu_with_diagonal_pivots),
    # Pivoting costs about as much as the Cholesky factor of AᴴA, which may be far more than that LU.
    _STEPS_BEFORE_CHOLESKY,
    Candidate("sparse LU with pivoting", when=[has_lu_with_pivoting], build=build.lu_with_pivoting),
    *_SPARSE_NORMAL_FACTORS,
)

SPARSE_RECTANGULAR = (
    Candidate(
        ON_N,
        when=[is_automatic, N_is_a_mesh, has_enough_heavy_rows],
        build=build.multilevel_on_N,
        until=is_cheaper_than_fast_steps(cholesky_of_N, first_check=8),
    ),
    _STEPS_BEFORE_CHOLESKY,
    *_SPARSE_NORMAL_FACTORS,
)
