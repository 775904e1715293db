"""The symbolic analysis of a sparse factor: its order, and its size before it is computed."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from nfnet.operators.sparse import Sparse


class Formed(ABC):
    """What a factor of `matrix` works on."""

    #: That the factor has: one for Cholesky, and two for LU.
    triangles = 1

    def __init__(self, matrix: Sparse, memo: dict[str, Any]) -> None:
        """`memo` keeps the analysis for the next matrix with this pattern."""
        self.matrix, self.memo = matrix, memo
        self.order: np.ndarray | None = None
        self.blocks: Any = None
        #: Marks rows that are kept apart.
        self.long: np.ndarray | None = None
        #: The multiplications that forming takes.
        self.products = float(matrix.pattern.size)

    @property
    @abstractmethod
    def entries(self) -> Any:
        """Pointers, indices and values, on a symmetric pattern."""

    def analyse(self, entries: float, flops: float) -> tuple[float, float]:
        """Find an order, unless the factor passes a limit. Returns its entries and flops, or lower bounds."""
        from nfnet.solver.direct.supernodal import order_within

        ordering = self.memo.get("ordering") or order_within(self.entries, entries, flops)
        if ordering.order is not None:
            self.memo["ordering"] = ordering
        self.order, self.blocks, entries, flops = ordering
        return entries, flops

    def release(self) -> None:
        """Free the entries while an iteration runs. They are formed again if anything asks."""
        self.__dict__.pop("entries", None)

    @property
    def found_order(self) -> np.ndarray:
        if self.order is None:
            raise RuntimeError("a factor needs an analysis that ran to its end")
        return self.order

    @cached_property
    def analysis(self) -> Any:
        from nfnet.solver.direct.supernodal import Analysis

        if "analysis" not in self.memo:
            self.memo["analysis"] = Analysis(self.entries, self.found_order, self.blocks).of(None)
        return self.memo["analysis"].of(self.entries)
