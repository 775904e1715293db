"""A preconditioner with a known null space, which it would amplify, taken out on both sides."""

from torch import Tensor

from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.base import Preconditioner
from nfnet.solver.rank.null_space import Rank


class Deflated(Preconditioner):
    def __init__(self, inner: Preconditioner, rank: Rank, form: Form) -> None:
        self.inner, self.name, self.rank, self.form = inner, inner.name, rank, form

    def apply(self, g: Tensor) -> Tensor:
        rank, diagonal = self.rank, self.form.diagonal
        if self.form.damping is not None:  # damping feels any move that is not at right angles to it
            return rank.project(self.inner.apply(rank.project(g)))
        return rank.deflate(diagonal * self.inner.apply(rank.deflate(g))) / diagonal
