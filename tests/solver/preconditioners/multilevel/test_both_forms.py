"""The compiled rules, levels and steps against their torch forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from level_cases import MATRICES, laplacian, random_rules
from systems import error, normal

import nfnet
from nfnet.fuzzy.shipped_rules import shipped_copy
from nfnet.kernels import level_constants
from nfnet.operators.convert import as_matrix
from nfnet.solver.algebra.forms import Form
from nfnet.solver.preconditioners.multilevel import numba_level
from nfnet.solver.preconditioners.multilevel.compiled_rules import CompiledRules
from nfnet.solver.preconditioners.multilevel.preconditioner import Multilevel
from nfnet.solver.preconditioners.multilevel.rules import FEATURES, weights

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.setattr("nfnet.operators.threads._WORK_PER_THREAD", 1)
    monkeypatch.setattr(numba_level, "_LINKS_AT_ONCE", 700)
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("part", range(4))
def test_the_compiled_rules_give_the_networks_gains(seed, part):
    network = random_rules(seed, 1.0) if seed else shipped_copy("multilevel").requires_grad_(False)
    features = normal(700, len(FEATURES) - (2 if part == level_constants.LINK else 6), seed=seed).tanh()
    found = np.empty(700, np.float32)
    CompiledRules(network).weigh(part, seed, features.T.float().contiguous().numpy(), 0, 700, found)
    np.testing.assert_allclose(found, weights(network, part, seed, features), rtol=3e-4)


@pytest.mark.parametrize("rules", [None, random_rules(0)], ids=["neutral", "random"])
@pytest.mark.parametrize("kind", MATRICES)
def test_the_compiled_levels_are_those_of_the_torch_form(kind, rules, threads):
    matrix = as_matrix(scipy.sparse.csr_array(MATRICES[kind]()), None)[0]
    damping = torch.full((1, 1, 1), 0.01, dtype=torch.float64) if kind == "tall" else None
    compiled, plain = (
        Multilevel(Form(matrix, damping, hermitian=kind != "tall"), rules, t) for t in (False, True)
    )
    g = normal(1, matrix.shape[1], 2)
    assert compiled.numba_levels is not None and plain.numba_levels is None
    assert str(compiled) == str(plain)
    assert (len(plain.sizes) > 2) == (kind != "no groups")
    assert error(compiled.apply(g), plain.apply(g)) < 1e-4


@pytest.mark.parametrize("kind", ["definite", "tall"])
def test_the_compiled_steps_are_those_of_the_torch_loop(kind, threads):
    A = MATRICES[kind]()
    options = {
        "preconditioner": "multilevel",
        "max_iter": 4,
        "on_failure": "ignore",
        "damp": 0.1 * (kind == "tall"),
    }
    compiled, plain = (nfnet.solve(form, normal(A.shape[0], 2), **options) for form in (A, A.toarray()))
    assert error(compiled.x, plain.x) < 1e-4 and error(compiled.history, plain.history) < 1e-4


def test_neutral_rules_give_a_symmetric_positive_definite_cycle():
    M = Multilevel(Form(as_matrix(laplacian(20), None)[0], hermitian=True), None, in_torch=True)
    inverse = M.apply(torch.eye(400, dtype=torch.float64)[None])[0]
    assert error(inverse, inverse.T) < 1e-12 and torch.linalg.eigvalsh(inverse).min() > 1e-3


@pytest.mark.parametrize(("name", "steps"), [("factor", None), ("multilevel", None), ("multilevel", 8)])
def test_threads_may_share_a_layer_whatever_their_patterns(name, steps):
    layer = nfnet.NeuroFuzzySolver(preconditioner=name, steps=steps, assume="positive_definite")
    b = normal(1600)
    order = np.random.default_rng(0).permutation(1600)
    first = scipy.sparse.csr_array(laplacian(40) + 0.01 * scipy.sparse.eye_array(1600))
    matrices = [first] * 12 + [first, first[order][:, order], 2 * first, 2 * first[order][:, order]] * 6
    solve = torch.no_grad()(lambda A: layer(A, b))
    expected = list(map(solve, matrices))
    with ThreadPoolExecutor(3) as pool:
        assert max(map(error, pool.map(solve, matrices), expected)) < 1e-10
