"""Training refuses matrices that are not what `assume` says they are."""

import pytest
from systems import sparse_shelf

import nfnet

SHELF = sparse_shelf()


def test_learning_on_a_false_assumption_is_refused():
    with pytest.raises(nfnet.InputError, match="not positive definite"):
        nfnet.training.fit([SHELF["indefinite"]], "positive_definite", epochs=1)
