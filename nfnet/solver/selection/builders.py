"""The builders that the tables name. Each puts one method together, whose conditions already hold."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.dense import Dense, Widened
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_block
from nfnet.solver.algebra.forms import Form, SquareForm
from nfnet.solver.direct.dense import DenseFactor
from nfnet.solver.direct.extra_precision import ExtraPrecision, is_worthwhile
from nfnet.solver.direct.refinement import Refinement
from nfnet.solver.direct.sharded_qr import sharded_qr
from nfnet.solver.direct.small_batch import SmallBatch
from nfnet.solver.direct.sparse_cholesky import SparseCholesky
from nfnet.solver.interfaces.factor import Factor
from nfnet.solver.interfaces.method import CompleteMethod, Method
from nfnet.solver.krylov.polak_ribiere import PolakRibiere
from nfnet.solver.krylov.square import AdjointSteps, SquareSteps
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.shifted_factor import ShiftedFactor
from nfnet.solver.rank.null_space import FULL_RANK, Rank
from nfnet.solver.selection.conditions import is_automatic, is_diagonally_dominant
from nfnet.solver.selection.preconditioners import automatic_preconditioner, named_preconditioner
from nfnet.solver.selection.traits import Traits
from nfnet.solver.wrappers.members import EachMember
from nfnet.solver.wrappers.minimum_norm import MinimumNorm
from nfnet.solver.wrappers.moved import OnCPU
from nfnet.solver.wrappers.negated import Negated
from nfnet.solver.wrappers.projector import Inner
from nfnet.solver.wrappers.square import Square
from nfnet.solver.wrappers.transposed import ByTranspose


def least_norm(form: Form, inner: Inner, rank: Rank | None) -> Method:
    """Make a method on N find the solution of least norm, for a rank that may still be unknown."""
    method = MinimumNorm(form, inner, rank)
    return Square(method, method, method.unreached) if form.hermitian else method


def refined(factor: Factor | None, refinement: type[Refinement] = Refinement) -> Method:
    """Make a method of a factor, by iterative refinement."""
    assert factor is not None
    form = factor.form
    method = refinement(factor)
    if not isinstance(form, Form):
        return Square(method, Refinement(factor, adjoint=True))
    if factor.rank is not None and factor.rank.full and form.has_no_zero_column:
        return Square(method, method) if form.hermitian else method
    return least_norm(form, method, factor.rank)


# Polak-Ribière steps.


def _steps(traits: Traits, form: Form, M: Preconditioner) -> Method:
    return least_norm(form, PolakRibiere(form, M), FULL_RANK if traits.has_full_rank(form) else None)


def _preconditioner(traits: Traits, form: Form) -> Preconditioner:
    if is_automatic(traits):
        return automatic_preconditioner(form, traits.settings, traits.has_full_rank(form))
    return named_preconditioner(form, traits.settings, traits.batch, traits.criterion.data)


def steps_on_A(traits: Traits) -> Method:
    return _steps(traits, traits.hermitian, _preconditioner(traits, traits.hermitian))


def steps_on_N(traits: Traits) -> Method:
    return _steps(traits, traits.normal, _preconditioner(traits, traits.normal))


def steps_from_the_start(traits: Traits) -> Method:
    """Steps on AᴴA that keep whatever part of the null space their start has."""
    return PolakRibiere(traits.normal, _preconditioner(traits, traits.normal))


def _multilevel_steps(traits: Traits, form: Form) -> Method:
    settings = traits.settings
    return _steps(traits, form, Multilevel.build(form, settings.network, settings.auto_network))


def multilevel_on_A(traits: Traits) -> Method:
    return _multilevel_steps(traits, traits.hermitian)


def multilevel_on_N(traits: Traits) -> Method:
    return _multilevel_steps(traits, traits.normal)


def neutral_multilevel_on_A(traits: Traits) -> Method:
    return _steps(traits, traits.hermitian, Multilevel.build(traits.hermitian, None, "neutral"))


def neutral_multilevel_on_N(traits: Traits) -> Method:
    return _steps(traits, traits.normal, Multilevel.build(traits.normal, None, "neutral"))


# Steps on a square matrix that is not definite.


def _square_steps(traits: Traits, rows: np.ndarray, columns: np.ndarray, signs: np.ndarray | float) -> Method:
    form = SquareForm(traits.A, as_block(rows), as_block(columns))
    invertible = traits.criterion.assumed or is_diagonally_dominant(traits)
    steps = SquareSteps(form, traits.symmetric, signs, invertible)
    return Square(steps, AdjointSteps(steps))


def minres(traits: Traits) -> Method:
    scale = 1 / np.sqrt(traits.sparse.line_sums.row_sizes)
    return _square_steps(traits, scale, scale, signs=1.0)


def bicgstab(traits: Traits) -> Method:
    diagonal = traits.sparse.line_sums.diagonal
    return _square_steps(traits, 1 / abs(diagonal), np.ones(len(diagonal)), signs=np.sign(diagonal))


# Dense factors.


def small_inverse(traits: Traits) -> Method:
    assert traits.small_system is not None
    return traits.small_system


def batched_cholesky(traits: Traits) -> Method:
    matrix = traits.given
    assert isinstance(matrix, Dense)

    def solver_for_hard(members: Tensor) -> CompleteMethod:
        traits.check()  # A member with NaN is hard too, and the error names its place in the whole batch.
        damp = None if traits.damp is None else traits.damp[members]
        return traits.solver_for(
            Dense(matrix.values[members]), damp, replace(traits.settings, shortcut=False), ()
        )

    return SmallBatch(matrix, traits.damp, traits.criterion, solver_for_hard)


def dense_lu(traits: Traits) -> Method:
    return refined(traits.dense_lu)


def _refined_dense(traits: Traits, factor: DenseFactor) -> Method:
    return refined(factor, ExtraPrecision if is_worthwhile(factor, traits.criterion) else Refinement)


def dense_cholesky(traits: Traits) -> Method:
    return _refined_dense(traits, traits.dense_factors.cholesky())


def dense_qr(traits: Traits) -> Method:
    return _refined_dense(traits, traits.dense_factors.orthogonal())


def tall_skinny_qr(traits: Traits) -> Method:
    return refined(sharded_qr(traits.normal, traits.criterion))


# Sparse factors.


def substitution(traits: Traits) -> Method:
    return refined(traits.sparse_lu.substitution)


def lu_with_diagonal_pivots(traits: Traits) -> Method:
    return refined(traits.sparse_lu.with_diagonal_pivots)


def lu_with_pivoting(traits: Traits) -> Method:
    return refined(traits.sparse_lu.with_pivoting)


def exact_cholesky_of_A(traits: Traits) -> Method:
    return refined(traits.cholesky_of_A.factor)


def exact_cholesky_of_N(traits: Traits) -> Method:
    return refined(traits.cholesky_of_N.factor)


def _steps_with(factor: SparseCholesky | None) -> Method:
    assert factor is not None
    return least_norm(factor.form, PolakRibiere(factor.form, ShiftedFactor(factor)), factor.rank)


def steps_with_factor_of_A(traits: Traits) -> Method:
    return _steps_with(traits.cholesky_of_A.factor)


def steps_with_factor_of_N(traits: Traits) -> Method:
    return _steps_with(traits.cholesky_of_N.factor)


def cholesky_on_the_range(traits: Traits) -> Method:
    factor = traits.cholesky_of_N.factor
    assert factor is not None
    return ByTranspose(traits.normal, lambda form: Refinement(factor.range_factor(form)))


# Derived systems, each of which gets a selection of its own.


def each_member(traits: Traits) -> Method:
    matrix = traits.given
    assert isinstance(matrix, Sparse)
    traits.check()
    methods = []
    for index in range(matrix.members):
        damp = None if traits.damp is None else traits.damp[index : index + 1]
        methods.append(traits.solver_for(matrix.member(index), damp, traits.settings, ()))
    return EachMember(methods)


def negated(traits: Traits) -> Method:
    return Negated(traits.derived(traits.negation))


def as_dense(traits: Traits) -> Method:
    return traits.derived(Dense(traits.A.dense()), preconditioner="factor")


def steps_in_double(traits: Traits) -> Method:
    assert isinstance(traits.A, Dense)
    return traits.derived(Widened(traits.A.values))


def factors_in_double(traits: Traits) -> Method:
    double = torch.promote_types(traits.A.dtype, torch.float64)
    return traits.derived(traits.A.to(double), preconditioner="factor")


def factors_on_the_cpu(traits: Traits) -> Method:
    return OnCPU(traits.derived(Dense(traits.A.dense().cpu()), preconditioner="factor"))
