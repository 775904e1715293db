"""torch's private API is used in one module, and each use has a fall-back that is right or a clear error."""

import re
import warnings
import weakref
from pathlib import Path

import pytest
import torch
from systems import by_svd, error, normal, sparse_shelf
from torch.autograd import forward_ad

import nfnet
from nfnet.kernels import openmp
from nfnet.operators import torch_sparse
from nfnet.torch_support import internals

A = normal(7, 4)
b = normal(7, seed=1)
REFUSAL = "has changed a private function"


def solved(b):
    return nfnet.solve(A, b).x


@pytest.fixture
def lacking(monkeypatch):
    """A function that puts fall-backs in place, as a torch without their private names would."""

    def remove(*names):
        for name in names:
            monkeypatch.setattr(internals, name, internals.FALL_BACKS[name])

    return remove


def test_no_other_module_uses_a_private_name_of_torch():
    private = re.compile(
        r"\b(torch|forward_ad|nn|dist)(\.\w+)*\._[a-zA-Z]|(?<!self)\._(indices|values|nnz)\("
        r"|\._saved_|_dynamo\b|\._buffers\b|\.f_locals"
    )
    root = Path(nfnet.__file__).parent
    users = [path.name for path in root.rglob("*.py") if private.search(path.read_text(encoding="utf-8"))]
    assert users == ["internals.py"]


@pytest.mark.parametrize("name", internals.FALL_BACKS)
def test_this_torch_needs_no_fall_back(name):
    assert getattr(internals, name) is not internals.FALL_BACKS[name]


def test_a_missing_name_selects_the_fall_back(monkeypatch):
    monkeypatch.setattr(internals, "FALL_BACKS", {})
    assert internals._needs("zeros", "_C.no_such_name", otherwise=min)(max) is min
    assert internals._needs("zeros", "linalg.solve", otherwise=min)(max) is max


def test_with_every_fall_back_a_solve_and_its_gradient_are_right(lacking):
    lacking(*internals.FALL_BACKS)
    given = b.clone().requires_grad_()
    x = solved(given)
    assert error(x, by_svd(A, b)) < 1e-12
    for _ in range(2):
        (gradient,) = torch.autograd.grad(x.sum(), given, retain_graph=True)
        assert error(gradient, torch.linalg.pinv(A).sum(0)) < 1e-12
    with torch.device("meta"):
        assert solved(b).is_cpu


def test_transforms_and_forward_mode_are_noticed_by_public_means(lacking):
    lacking("in_func_transform", "in_forward_mode", "unwrapped")
    assert not internals.in_func_transform() and not internals.in_forward_mode()
    assert error(torch.func.jacrev(solved)(b), torch.linalg.pinv(A)) < 1e-12
    assert error(torch.vmap(solved)(b.expand(2, 7))[1], by_svd(A, b)) < 1e-12
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(solved(forward_ad.make_dual(b, 2 * b))).tangent
    assert error(tangent, by_svd(A, 2 * b)) < 1e-12


def test_transforms_that_cannot_be_counted_or_left_are_refused(lacking):
    lacking("count_transforms", "outside_transforms")
    with pytest.raises(NotImplementedError, match=REFUSAL):
        torch.func.jacfwd(solved)(b)
    with pytest.raises(NotImplementedError, match=REFUSAL):
        torch.vmap(lambda v: internals.outside_transforms())(b)
    assert internals.count_transforms("Vmap") == 0


def test_vectorize_raises_even_where_it_is_not_recognized(lacking):
    lacking("is_vectorized")
    with pytest.raises(RuntimeError):
        torch.autograd.functional.jacobian(solved, b, vectorize=True)


@pytest.mark.parametrize(("known", "freed"), [(True, True), (False, False)])
def test_an_operator_is_freed_after_backward_if_torch_says_that_it_may_be(lacking, known, freed):
    if not known:
        lacking("graph_is_retained")
    entries = A.clone()
    operator = nfnet.Operator(A.shape, entries.matmul, entries.mT.clone().matmul, dtype=A.dtype)
    reference = weakref.ref(entries)
    x = nfnet.solve(operator, b.clone().requires_grad_()).x
    del operator, entries
    x.sum().backward()
    assert (reference() is None) == freed


def test_a_solve_in_a_graph_is_refused_without_the_dispatchers_guards(lacking):
    lacking("ordinary_dispatch")
    program = torch.export.export(nfnet.NeuroFuzzySolver(), (A, b)).module()
    with pytest.raises(NotImplementedError, match=REFUSAL):
        program(A, b)


def test_the_compiler_takes_the_mark_of_a_constant_and_is_noticed():
    marked = torch.compiler.assume_constant_result(lambda: None)
    assert vars(marked) == vars(internals.compiling_one_graph)
    assert internals.compiler_is_loaded()


def test_a_compiler_that_does_not_tell_breaks_the_graph(monkeypatch):
    from torch._dynamo import symbolic_convert

    monkeypatch.delattr(symbolic_convert, "InstructionTranslator")
    assert internals.compiling_one_graph() is False


@pytest.mark.parametrize("name", ["coo_indices", "coo_values"])
def test_coo_tensors_are_refused_with_a_remedy_that_works(lacking, name):
    lacking(name)
    with pytest.raises(NotImplementedError, match="to_sparse_csr"):
        nfnet.solve(A.to_sparse(), b)
    with warnings.catch_warnings(action="ignore"):
        assert error(nfnet.solve(A.to_sparse_csr(), b).x, by_svd(A, b)) < 1e-12


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_large_csr_tensor_gets_its_gradient_without_the_saved_values(monkeypatch):
    monkeypatch.setattr(torch_sparse, "_LARGEST_DENSE_DETOUR", 0)
    values = torch.tensor([2.0, 4.0], requires_grad=True)
    diagonal = torch.sparse_csr_tensor(torch.arange(3), torch.arange(2), values, (2, 2))
    assert torch.equal(internals.saved_values(diagonal.grad_fn), values)
    monkeypatch.setattr(internals, "saved_values", lambda node: None)
    nfnet.solve(diagonal, torch.ones(2)).x.sum().backward()
    torch.testing.assert_close(values.grad, -1 / values.detach() ** 2)


def test_kernels_take_their_own_threads_where_torchs_cannot_be_found(lacking, monkeypatch):
    lacking("extension_path")
    monkeypatch.setattr(openmp, "_runtime", openmp._runtime.__wrapped__)
    assert not openmp.run_on_torchs_threads(pytest.fail, pytest.fail, 1, pytest.fail)
    grid = sparse_shelf()["positive definite"]
    assert error(nfnet.solve(grid, normal(169), preconditioner="none").x, by_svd(grid, normal(169))) < 1e-9
