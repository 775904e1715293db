"""The symbolic analysis of a sparse factor, which gives its order and its size before it is computed."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nfnet.operators.sparse import Sparse

if TYPE_CHECKING:
    from nfnet.solver.direct.supernodal import Analysis

#: The row pointers, the column indices and the values of a compressed sparse matrix.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


class Formed(ABC):
    """The matrix that is factored in order to solve with `matrix`, formed entry by entry.

    `memo` keeps the analysis for the next matrix with the same pattern.
    """

    #: The number of triangles in the factor: one for Cholesky, and two for LU.
    triangles = 1

    def __init__(self, matrix: Sparse, memo: dict[str, Any]) -> None:
        self.matrix = matrix
        self.memo = memo
        #: The fill-reducing order, once `analyse` has run to its end, and where its supernodes start.
        self.order: np.ndarray | None = None
        self.blocks = np.empty(0, np.int64)
        #: A mask of the long rows that are kept out of the factor, if there are any.
        self.long: np.ndarray | None = None
        #: The number of multiplications that forming takes.
        self.products = float(matrix.pattern.size)

    @property
    @abstractmethod
    def entries(self) -> Entries:
        """The formed matrix, whose pattern is symmetric."""

    def analyse(self, most_entries: float, most_flops: float) -> tuple[float, float]:
        """Find an order, and return the factor's entries and flops.

        The search stops where the factor passes a limit. The counts are then lower bounds.
        """
        from nfnet.solver.direct.supernodal import order_within

        ordering = self.memo.get("ordering") or order_within(self.entries, most_entries, most_flops)
        if ordering.order is not None:
            self.memo["ordering"] = ordering
        self.order = ordering.order
        self.blocks = ordering.blocks
        return ordering.entries, ordering.flops

    def release(self) -> None:
        """Free the entries while an iteration runs. They are formed again if anything asks for them."""
        self.__dict__.pop("entries", None)

    @property
    def found_order(self) -> np.ndarray:
        if self.order is None:
            raise RuntimeError("a factor needs an analysis that ran to its end")
        return self.order

    @cached_property
    def analysis(self) -> "Analysis":
        """The structure of the factor, with this matrix's entries."""
        from nfnet.solver.direct.supernodal import Analysis

        if "analysis" not in self.memo:
            self.memo["analysis"] = Analysis(self.entries, self.found_order, self.blocks).of(None)
        return self.memo["analysis"].of(self.entries)
