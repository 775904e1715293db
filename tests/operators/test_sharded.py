"""Two processes that share the rows of A get the results of one process, or both get the same error.

A function whose first argument is `rank` runs in both.
"""

from unittest.mock import patch

import pytest
import torch
import torch.distributed as dist
from ranks import Ranks
from systems import SHAPES, as_layout, by_svd, differences, error, normal, random_sparse, with_rank

import nfnet

REAL = torch.float64
COMPLEX = torch.complex128


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    with Ranks(tmp_path_factory.mktemp("ranks")) as pair:
        yield pair


def share(rank, cut):
    return slice(cut, None) if rank else slice(cut)


def solve(rows, b, *arguments, **options):
    return nfnet.solve(nfnet.Sharded(rows, timeout=10), b, *arguments, on_failure="raise", **options)


def answers(rank, shape, preconditioner):
    m, n, matrix_rank = SHAPES[shape]
    if preconditioner == "function":
        preconditioner = torch.linspace(1, 2, n).mul
    found = []
    for dtype, layout, cut, damp, weighted in [
        (REAL, "dense", 1, 0.0, False),
        (COMPLEX, "csr", m - 1, 0.0, True),
        (REAL, "scipy", 0, 0.3, True),
        (COMPLEX, "dense", m, 0.3, False),
    ]:
        A = with_rank(m, n, matrix_rank, dtype)
        b = normal(m, 2, dtype=dtype, seed=3)
        own = share(rank, cut)
        weights = normal(m, seed=4).exp() if weighted else None
        given = damp, weights[own] if weighted else None, normal(n, 2, seed=5)
        solution = solve(as_layout(A[own], layout), b[own], *given, preconditioner=preconditioner)
        assert error(solution.x, by_svd(A, b, matrix_rank, damp, weights)) < 1e-10
        residual = (b - A @ solution.x) * (weights.sqrt()[:, None] if weighted else 1)
        assert torch.allclose(solution.residual_norm, residual.norm(dim=0), atol=1e-10)
        found.append(solution.x.tolist())
    return found


@pytest.mark.parametrize("preconditioner", ["auto", "none", "diagonal", "function"])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_ranks_get_the_same_least_norm_answer(ranks, shape, preconditioner):
    first, second = ranks.run(answers, shape, preconditioner)
    assert first == second


def gradients(rank, shape, preconditioner, dtype, layout, cut, damped):
    m, n, matrix_rank = SHAPES[shape]
    own = share(rank, cut)
    weights = normal(m, seed=4).exp()
    weights[-1] = 0  # only one rank sees a zero weight
    whole = [with_rank(m, n, matrix_rank, dtype), normal(m, 2, dtype=dtype, seed=3), weights]
    local = [tensor[own].clone().requires_grad_() for tensor in whole]
    whole = [tensor.requires_grad_() for tensor in whole]
    damps = [torch.tensor(0.3, dtype=REAL, requires_grad=True)] * damped

    def derivatives(x, inputs):
        first = torch.autograd.grad((x - 1).abs().square().sum(), inputs, create_graph=True)
        # A function of the local gradients counts as its sum over the ranks.
        return first, torch.autograd.grad(sum(g.abs().square().sum() for g in first[:2]), inputs)

    damp = damps[0] if damped else 0.0
    rows = as_layout(local[0], layout)
    found = derivatives(solve(rows, local[1], damp, local[2], preconditioner=preconditioner).x, local + damps)
    expected = derivatives(nfnet.solve(whole[0], whole[1], damp, whole[2]).x, whole + damps)
    for our_order, their_order in zip(found, expected, strict=True):
        # A wide system's derivative in the weights is zero, and holds only the rounding of the others.
        tolerance = 1e-11 * max(gradient.abs().max().item() for gradient in their_order)
        for ours, theirs in zip(our_order, their_order, strict=True):
            torch.testing.assert_close(ours, theirs[own] if theirs.ndim else theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "case",
    [
        ("auto", COMPLEX, "dense", 3, False),
        ("none", REAL, "sparse", 2, False),
        ("diagonal", REAL, "dense", 0, True),
        ("factor", REAL, "sparse", 0, True),
    ],
)
@pytest.mark.parametrize("shape", ["tall", "wide", "singular tall"])
def test_first_and_second_derivatives_are_those_of_one_process(ranks, shape, case):
    ranks.run(gradients, shape, *case)


def different_losses(rank):
    A = normal(9, 4)
    b = normal(9, seed=1).requires_grad_()
    own = share(rank, 3)
    directions = normal(2, 4, seed=2)
    (directions[rank] @ solve(A[own], b[own]).x).backward()
    assert error(b.grad[own], (directions.mean(0) @ torch.linalg.pinv(A))[own]) < 1e-12


def test_the_gradient_is_that_of_the_mean_of_the_losses(ranks):
    ranks.run(different_losses)


def awkward(rank):
    own = share(rank, 70)
    b = normal(200, seed=3)
    A = with_rank(200, 60, 60, condition=1e10)
    assert error(solve(A[own], (A @ b[:60])[own]).x, b[:60]) < 1e-5
    A = with_rank(200, 60, 60)
    for size in (1e-200, 1e200):
        assert error(solve(A[own] * size, b[own] * size, preconditioner="none").x, by_svd(A, b)) < 1e-12
    single = solve(A[own].float().to_sparse() if rank else A[own].float(), b[own]).x
    assert single.dtype == torch.float32 and error(single, by_svd(A, b)) < 1e-5
    batch = normal(3, 200, 5)
    right = normal(3, 200, 2, seed=1)
    assert error(solve(batch[:, own], right[:, own]).x, torch.linalg.pinv(batch) @ right) < 1e-12
    with torch.inference_mode():
        found = solve(A[own], b[own], network=nfnet.NeuroFuzzySolver().network)
    assert found.preconditioner == "diagonal" and error(found.x, by_svd(A, b)) < 1e-12
    for G in (differences(13), differences(13).T.tocsr()):
        b = normal(G.shape[0])
        assert error(solve(G[own], b[own], max_memory=0).x, by_svd(G, b)) < 1e-10


def test_ill_conditioned_extreme_mixed_batched_and_singular_systems_are_solved(ranks):
    ranks.run(awkward)


def handing_over(rank, condition):
    A = with_rank(900, 500, 500, condition=condition)
    x = normal(500)
    own = share(rank, 300)
    solution = solve(A[own], A[own] @ x)
    assert error(solution.x, x) < 1e-14 * condition
    return solution.preconditioner


def test_auto_iterates_on_an_easy_system_and_factors_a_hard_one(ranks):
    assert ranks.run(handing_over, 1.5) == ["none", "none"]
    assert ranks.run(handing_over, 1e7) == ["factor", "factor"]


def changing_rows(rank):
    A = normal(9, 4)
    b = normal(9, seed=1)
    own = share(rank, 3)
    sharded = nfnet.Sharded(A[own], timeout=10)
    system = nfnet.prepare(sharded)
    layer = nfnet.NeuroFuzzySolver()
    for changed in (True, False, True):
        A[0, 0] += changed  # which only rank 0 sees
        with patch("torch.linalg.qr", wraps=torch.linalg.qr) as factorizations:
            assert error(system.solve(b[own]).x, by_svd(A, b)) < 1e-12
            assert error(layer(sharded, b[own]), by_svd(A, b)) < 1e-12
        assert factorizations.called == changed


def test_a_set_up_is_kept_until_the_rows_of_any_rank_change(ranks):
    ranks.run(changing_rows)


def alone(rank):
    groups = [dist.new_group([0]), dist.new_group([1])]
    A = normal(9, 4, seed=rank)
    b = normal(9, seed=2)
    assert error(nfnet.solve(nfnet.Sharded(A, groups[rank]), b).x, by_svd(A, b)) < 1e-12
    with pytest.raises(nfnet.InputError, match="that this rank belongs to"):
        nfnet.Sharded(A, groups[1 - rank])
    with pytest.raises(nfnet.InputError, match="timeout must be"):
        nfnet.Sharded(A, timeout=0)


def test_a_group_keeps_to_its_own_ranks(ranks):
    ranks.run(alone)


def outliving(rank):
    group = dist.new_group([0, 1])
    x = nfnet.solve(nfnet.Sharded(normal(5, 3), group), normal(5).requires_grad_()).x
    dist.destroy_process_group(group)
    del group
    with pytest.raises(nfnet.InputError, match="process group of this sharded A is gone"):
        x.sum().backward()


def test_a_solution_does_not_keep_a_destroyed_group_alive(ranks):
    ranks.run(outliving)


def exchanges(rank, steps):
    G = differences(40)
    own = share(rank, 1000)
    sizes = []
    allreduce = dist.ProcessGroup.allreduce

    def counted(group, tensors, options):
        sizes.append(tensors[0].numel())
        return allreduce(group, tensors, options)

    with patch.object(dist.ProcessGroup, "allreduce", counted):
        b = normal(G.shape[0], 3)[own]
        solution = nfnet.solve(
            nfnet.Sharded(G[own]), b, preconditioner="none", max_iter=steps, on_failure="ignore"
        )
    assert solution.iterations.tolist() == [steps] * 3
    return sizes


def test_a_step_is_one_all_reduce_of_n_plus_one_values_for_each_right_hand_side(ranks):
    step = (1600 + 1) * 3
    for steps in (10, 30):
        first, second = ranks.run(exchanges, steps)
        assert first == second
        assert first.count(step) == steps
        assert len(first) - steps <= 16  # the checks, the set-up and the true residuals


def refused(rank, changes, spoiled_ranks):
    call = {"A": normal(5, 3, seed=rank), "b": normal(5)} | (changes if rank in spoiled_ranks else {})
    A = nfnet.Sharded(call.pop("A"), timeout=10)
    b = call.pop("b")
    layer = "steps" in call
    torch.set_num_threads(call.pop("threads", 1))
    with pytest.raises(nfnet.InputError) as caught:
        nfnet.NeuroFuzzySolver(**call)(A, b) if layer else nfnet.solve(A, b, **call)
    torch.set_num_threads(1)
    assert error(solve(torch.ones(1, 1), [2.0 * rank]).x, torch.ones(1)) < 1e-6  # the group is still in step
    return str(caught.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": torch.full((5, 3), torch.nan, dtype=REAL)}, "on rank 1, A[0, 0] is nan"),
        ({"A": random_sparse(5, 3) * torch.inf}, "on rank 1, A[0, 0] is"),
        ({"A": "rows"}, "on rank 1, A must be a tensor"),
        ({"A": nfnet.Operator((5, 3), torch.neg)}, "dense or sparse rows, got Operator"),
        ({"b": [0, 1, torch.inf, 3, 4]}, "on rank 1, b[2] is inf"),
        ({"b": normal(4)}, "on rank 1, b must have shape (..., 5)"),
        ({"weights": -torch.ones(5)}, "on rank 1, weights must not be negative"),
        ({"A": normal(5, 4)}, "columns: rank 0 has 3 and rank 1 has 4"),
        ({"A": normal(5, 3).float()}, "differ in the dtype"),
        ({"b": normal(5, 2)}, "differ in the shape of x"),
        ({"b": normal(5).requires_grad_()}, "differ in what requires a gradient"),
        ({"damp": 0.1}, "differ in damp"),
        ({"x0": normal(3)}, "differ in x0"),
        ({"tol": 1e-3}, "differ in tol"),
        ({"threads": 2}, "differ in the number of threads"),
        ({"preconditioner": "sweep"}, '"sweep" needs all of A'),
        ({"robust": True}, "robust does not work with a sharded A"),
        ({"steps": 3}, "steps does not work with a sharded A"),
    ],
)
def test_bad_input_on_one_rank_is_the_same_error_on_both(ranks, changes, message):
    first, second = ranks.run(refused, changes, [1])
    assert first == second and message in first and "\n" not in first


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"preconditioner": "factor", "max_memory": 10}, "more than max_memory=10"),
        ({"A": torch.ones(0, 3), "b": torch.ones(0)}, "the sharded system is empty"),
        ({"assume": "positive_definite"}, "needs a square A, got 10×3"),
    ],
)
def test_what_cannot_be_done_is_refused_on_both(ranks, changes, message):
    assert all(message in text for text in ranks.run(refused, changes, [0, 1]))


def transformed(rank):
    with pytest.raises(nfnet.InputError, match="neither torch.func nor forward mode"):
        torch.func.grad(lambda b: solve(normal(5, 3), b).x.sum())(normal(5))


def test_function_transforms_are_refused(ranks):
    ranks.run(transformed)


def test_without_a_process_group_the_error_names_torchrun():
    with pytest.raises(nfnet.InputError, match="start with torchrun"):
        nfnet.Sharded(torch.eye(2))
