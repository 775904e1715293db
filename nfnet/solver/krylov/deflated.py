"""Deflation: taking a known null space, which a preconditioner would amplify, out on both of its sides."""

from torch import Tensor

from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.rank.null_space import Rank


class Deflated(Preconditioner):
    """P M⁻¹ Pᴴ, where M is the `inner` preconditioner and P projects on N's range."""

    def __init__(self, inner: Preconditioner, rank: Rank, form: Form) -> None:
        self.inner = inner
        self.name = inner.name
        self.rank = rank
        self.form = form

    def apply(self, g: Tensor) -> Tensor:
        rank = self.rank
        if self.form.damping is not None:
            # Damping feels any move that is not at right angles to the null space.
            return rank.project(self.inner.apply(rank.project(g)))
        diagonal = self.form.diagonal
        return rank.deflate(diagonal * self.inner.apply(rank.deflate(g))) / diagonal
