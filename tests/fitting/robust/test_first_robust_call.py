"""The first robust solve of a process may run under a transform of `torch.func`."""

import subprocess
import sys


def test_a_transform_may_make_the_first_robust_call_of_a_process():
    code = """
import torch, nfnet
A, b = torch.randn(30, 3).double(), torch.randn(30).double()
def total(b): return nfnet.solve(A, b, robust=True).x.sum()
first, both = torch.func.grad(total)(b), torch.vmap(total)(torch.stack([b, 2 * b]))
torch.testing.assert_close(first, torch.autograd.grad(total(b.requires_grad_()), b)[0])
torch.testing.assert_close(both, torch.stack([total(b), total(2 * b)]))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
