"""The tensors that an `Operator` reads get their gradients, as long as it still reads the same ones."""

import pytest
import torch
from systems import normal
from torch.autograd import gradcheck, gradgradcheck

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


def test_an_operators_parameters_may_repeat_or_derive_from_one_another():
    def solve(p):
        q = p * p
        return nfnet.solve(nfnet.Operator((2, 2), lambda x: (p + q) * x, parameters=[p, q, p]), normal(2)).x

    p = (2 + normal(2).abs()).requires_grad_()
    assert gradcheck(solve, p) and gradgradcheck(solve, p)


@pytest.mark.parametrize("later", [2.0, 3.0])
def test_an_operator_that_reads_other_tensors_by_the_backward_pass_is_refused(later):
    p = torch.tensor(2.0, requires_grad=True)
    x = nfnet.solve(nfnet.Operator((1, 1), lambda x: p * x, parameters=[p]), [1.0]).x
    p = torch.tensor(later, requires_grad=True)
    with pytest.raises(RuntimeError, match="reads other tensors"):
        x.backward()
