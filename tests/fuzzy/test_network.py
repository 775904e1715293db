import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.backpropagation import fuzzy_backpropagation


def random_network(inputs=3, rules=5, **options):
    torch.manual_seed(0)
    network = NeuroFuzzyNetwork(inputs, rules, **options).double()
    with torch.no_grad():
        for parameter in network.consequent.parameters():
            parameter.normal_()
        network.sigma.uniform_(0.8, 2.0)
    return network


def arrays(network):
    return [p.detach().numpy().copy() for p in (network.c, network.m, network.sigma)]


def paper_strengths(x, m, sigma, mask=True):
    firing = np.where(mask, np.exp(-((x[..., None, :] - m) ** 2) / sigma**2), 1.0).prod(-1)
    return firing / firing.sum(-1, keepdims=True)


@pytest.mark.parametrize("shape", [(), (0,), (7,), (2, 3), (40_000,)])
@pytest.mark.parametrize("first_order", [False, True])
def test_the_score_is_the_papers_weighted_mean_for_any_batch_shape(shape, first_order):
    network = random_network(first_order=first_order)
    network.mask[1, 2] = False
    x = np.random.default_rng(0).normal(size=(*shape, 3))
    c, m, sigma = arrays(network)
    v = paper_strengths(x, m, sigma, network.mask.numpy())
    if first_order:
        c = c + x @ network.slopes.detach().numpy().T
    torch.testing.assert_close(network.strengths(torch.tensor(x)), torch.tensor(v))
    torch.testing.assert_close(network.score(torch.tensor(x)), torch.tensor((v * c).sum(-1)))


@pytest.mark.parametrize(("link", "function"), [("exp", torch.exp), ("sigmoid", torch.sigmoid)])
def test_the_output_is_the_link_of_the_score(link, function):
    network = random_network(link=link)
    x = torch.randn(6, 3)
    torch.testing.assert_close(network(x), function(network.score(x)))


def test_gradients_and_the_update_match_the_papers_closed_forms():
    network = random_network()
    x = np.array([0.3, -0.7, 1.1])
    target = 2.0
    c, m, sigma = arrays(network)
    v = paper_strengths(x, m, sigma)
    e = target - v @ c
    common = (-2 * e * v * (c - v @ c))[:, None]
    gradients = [-e * v, common * (x - m) / sigma**2, common * (x - m) ** 2 / sigma**3]
    rates = (0.1, 0.02, 0.03)
    optimizer = fuzzy_backpropagation(network, *rates)
    ((target - network(torch.tensor(x))) ** 2 / 2).backward()
    optimizer.step()
    parameters = (network.c, network.m, network.sigma)
    for parameter, before, gradient, rate in zip(parameters, (c, m, sigma), gradients, rates, strict=True):
        np.testing.assert_allclose(parameter.grad, gradient, rtol=1e-12)
        np.testing.assert_allclose(parameter.detach(), before - rate * gradient, rtol=1e-12)


def test_fuzzy_backpropagation_learns_a_sine():
    x = torch.linspace(-3, 3, 100)[:, None]
    network = NeuroFuzzyNetwork(1, 6)
    network.initialize(x)
    optimizer = fuzzy_backpropagation(network, 1.0, 0.3, 0.3)
    for _ in range(600):
        optimizer.zero_grad()
        loss = (network(x) - x[:, 0].sin()).square().mean()
        loss.backward()
        optimizer.step()
    assert loss < 1e-3


def test_sigma_cannot_collapse():
    network = random_network()
    x = torch.randn(20, 3)
    optimizer = fuzzy_backpropagation(network, 0.0, 0.0, 1.0)
    for _ in range(40):
        network.sigma.grad = torch.full_like(network.sigma, 100.0)
        optimizer.step()
    assert (network.sigma > 0).all()
    network.sigma.data.zero_()
    assert network(x).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_a_new_network_computes_in_the_inputs_dtype_and_every_parameter_gets_a_gradient(dtype):
    torch.manual_seed(0)
    network = NeuroFuzzyNetwork(first_order=True)
    output = network(torch.randn(10, 4).to(dtype))
    output.sum().backward()
    assert output.dtype == dtype
    assert all((p.grad != 0).all() for p in network.parameters())


def test_autocast_does_not_lower_the_precision():
    network = random_network(first_order=True).float()
    x = torch.randn(10, 3)
    with torch.autocast("cpu"):
        inside = network(x)
    assert torch.equal(inside, network(x))


@given(st.data(), st.sampled_from([16, 32, 64]), st.sampled_from(["identity", "exp"]), st.booleans())
def test_any_finite_input_gives_a_finite_output(data, bits, link, observed):
    network = random_network(link=link, first_order=True)
    if observed:
        network.observe(torch.randn(9, 3))
    values = st.lists(st.floats(allow_nan=False, allow_infinity=False, width=bits), min_size=3, max_size=3)
    x = torch.tensor(data.draw(values), dtype=getattr(torch, f"float{bits}"))
    assert network(x).isfinite()
    assert network.strengths(x).sum().item() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("inputs", "distance"), [(3, 2e3), (500, 2e3), (3, 1e30)])
def test_strengths_sum_to_one_and_gradients_are_finite_where_no_rule_fires(inputs, distance):
    network = random_network(inputs).float()
    x = torch.full((2, inputs), distance, requires_grad=True)
    network(x).sum().backward()
    torch.testing.assert_close(network.strengths(x).sum(-1), torch.ones(2))
    assert all(p.grad.isfinite().all() for p in (x, *network.parameters()))


def test_the_network_runs_under_vmap_and_compiles_to_one_graph():
    network = random_network(first_order=True)
    x = torch.randn(4, 5, 3, dtype=torch.float64)
    network.observe(x[0])
    torch.testing.assert_close(torch.vmap(network)(x), network(x))
    torch.testing.assert_close(torch.compile(network, backend="aot_eager", fullgraph=True)(x), network(x))
    assert torch.autograd.gradcheck(network, x[1].clone().requires_grad_())


def test_initialize_finds_the_clusters_whatever_the_global_seed():
    centres = torch.tensor([[0.0, 100.0], [5.0, 300.0], [10.0, -100.0]])
    data = centres.repeat(50, 1) + 0.01 * torch.randn(150, 2, generator=torch.Generator().manual_seed(0))
    first, second = (NeuroFuzzyNetwork(2, 3, first_order=True) for _ in range(2))
    first.initialize(data)
    second.initialize(data)
    torch.testing.assert_close(first.m[first.m[:, 0].argsort()], centres, atol=0.01, rtol=0)
    assert first.to_dict() == second.to_dict()
    assert not first.score(data).any()


@pytest.mark.parametrize("rows", [[[1.0, 2.0]], [[0.0, 0.0]] * 9, [[1.0, 5.0], [2.0, 5.0]] * 4])
def test_initialize_gives_distinct_rules_on_degenerate_data(rows):
    network = NeuroFuzzyNetwork(2, 6)
    network.initialize(torch.tensor(rows))
    assert len(network.m.unique(dim=0)) == 6
    assert network.m.isfinite().all() and network.sigma.min() > 0.1


def test_the_score_is_unchanged_inside_the_seen_range_and_fades_outside():
    network = random_network().float()
    data = torch.randn(50, 3, dtype=torch.float64)
    far = data[0].repeat(4, 1)
    far[:, 0] = data[:, 0].max() + torch.tensor([1e-3, 0.5, 2.0, 100.0])
    inside = network.score(data)
    outside = network.score(far)
    network.observe(data)
    assert torch.equal(network.score(data), inside)
    kept = (network.score(far) / outside).tolist()
    assert kept[3] == 0
    assert 0 < kept[2] < kept[1] < 0.9999 < kept[0] < 1


@pytest.mark.parametrize(
    "make",
    [
        lambda network: torch.optim.Adam(network.parameters(), 0.1),
        lambda network: torch.optim.SGD(network.parameters(), 0.01, momentum=0.9),
        lambda network: fuzzy_backpropagation(network, 0.1, 0.1, 0.1),
    ],
)
def test_frozen_rules_keep_their_bits_while_the_others_learn(make):
    network = random_network(first_order=True)
    x = torch.randn(30, 3)
    network.frozen[2] = True
    before = [p.detach().clone() for p in network.parameters()]
    network.initialize(x)
    placed = [p.detach().clone() for p in network.parameters()]
    optimizer = make(network)
    for _ in range(5):
        optimizer.zero_grad()
        (network(x) - 1).square().mean().backward()
        optimizer.step()
    for parameter, old, start in zip(network.parameters(), before, placed, strict=True):
        assert torch.equal(parameter[2], old[2])
        assert not torch.equal(parameter[0], start[0])


def test_the_state_dict_carries_the_mask_and_the_seen_range():
    network = random_network()
    copy = NeuroFuzzyNetwork(3, 5).double()
    x = 3 * torch.randn(20, 3)
    network.mask[0, 0] = False
    network.observe(x / 2)
    copy.load_state_dict(network.state_dict())
    assert torch.equal(copy(x), network(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NeuroFuzzyNetwork(0), "inputs is 0"),
        (lambda: NeuroFuzzyNetwork("residual"), "list of names"),
        (lambda: NeuroFuzzyNetwork(["a", "A"]), "twice"),
        (lambda: NeuroFuzzyNetwork(["a and b"]), "cannot name"),
        (lambda: NeuroFuzzyNetwork(2, 0), "rules is 0"),
        (lambda: NeuroFuzzyNetwork(link="tanh"), "unknown link"),
        (lambda: NeuroFuzzyNetwork(2)(torch.ones(4, 1)), r"shape \(4, 1\)"),
        (lambda: NeuroFuzzyNetwork(2)(torch.ones(2) * 1j), "complex"),
        (lambda: NeuroFuzzyNetwork(2).initialize(torch.ones(0, 2)), "empty"),
        (lambda: NeuroFuzzyNetwork(2).observe(torch.ones(2) / 0), "infinity"),
        (lambda: fuzzy_backpropagation(NeuroFuzzyNetwork(), 0.1, -1, 0.1), "eta_m"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
