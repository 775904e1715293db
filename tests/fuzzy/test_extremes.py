"""Degenerate data, extreme numbers and unusual states, for each of which the network has a special case."""

import pytest
import torch

from nfnet.fuzzy import NeuroFuzzyNetwork


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def placed_on(data, rules=3):
    network = NeuroFuzzyNetwork(data.shape[1], rules).double()
    network.initialize(data.double())
    return network


def test_an_input_that_varies_by_rounding_is_treated_as_a_constant():
    network = placed_on(5 + 1e-12 * torch.randn(50, 1, dtype=torch.float64))
    assert network.sigma.min() >= 0.5
    assert network.span[0].tolist() == pytest.approx([4, 6])


def test_a_single_rule_is_as_wide_as_the_data():
    data = 3 * torch.randn(200, 1)
    assert placed_on(data, rules=1).sigma.item() == pytest.approx(data.std(correction=0).item())


def test_an_outlier_does_not_stretch_the_terms():
    data = torch.randn(200, 1)
    data[0] = 100
    assert placed_on(data).span.abs().max() < 3


def test_placing_rules_on_many_rows_measures_a_sample(monkeypatch):
    rows = []
    cdist = torch.cdist

    def counting_cdist(points, centres):
        rows.append(len(points))
        return cdist(points, centres)

    monkeypatch.setattr(torch, "cdist", counting_cdist)
    placed_on(torch.randn(50_000, 1))
    assert max(rows) == 20_000


def test_a_frozen_rule_holds_the_span_of_the_inputs_that_it_reads():
    network = NeuroFuzzyNetwork.from_rules("IF a is low THEN y is 1 [frozen]\nIF b is low THEN y is 2")
    network.initialize(100 + torch.randn(50, 2))
    assert network.span[0].tolist() == [-2, 2]
    assert network.span[1].min() > 90


def test_a_seen_range_of_one_value_keeps_the_output_there():
    network = NeuroFuzzyNetwork(2, 3)
    x = torch.ones(1, 2)
    before = network(x)
    network.observe(x)
    assert torch.equal(network(x), before)


def test_a_width_of_zero_gives_a_finite_output():
    network = NeuroFuzzyNetwork(2, 3)
    network.sigma.data.zero_()
    assert network(network.m.detach()).isfinite().all()


@pytest.mark.parametrize("link", ["identity", "exp"])
def test_an_output_beyond_half_precision_stays_finite(link):
    network = NeuroFuzzyNetwork(1, 2, link=link)
    network.c.data.fill_(1e6)
    assert network(torch.zeros(1, 1, dtype=torch.float16)).isfinite().all()


def test_a_far_input_in_half_precision_fires_the_nearest_rule():
    network = NeuroFuzzyNetwork(1, 2)
    network.m.data = torch.tensor([[0.0], [10.0]])
    assert network.strengths(torch.tensor([300.0], dtype=torch.float16)).tolist() == [0, 1]


def test_an_input_far_outside_the_seen_range_gives_a_finite_output():
    network = NeuroFuzzyNetwork(1, 2)
    network.high[0] = -3e38
    assert network(torch.tensor([3e38])).isfinite()


@pytest.mark.parametrize("trust", [0, 1])
def test_a_rule_may_ask_for_either_end_of_a_sigmoid(trust):
    network = NeuroFuzzyNetwork.from_rules(f"IF residual is large THEN trust is {trust}")
    assert network(torch.zeros(1)).item() == pytest.approx(trust, abs=2e-6)


def test_an_explanation_names_a_rule_even_if_all_are_weak():
    network = NeuroFuzzyNetwork(1, 250)
    network.m.data.zero_()
    assert len(network.explain([0.0]).splitlines()) == 2


def test_a_conversion_that_changes_nothing_writes_to_no_buffer():
    network = NeuroFuzzyNetwork(2, 3)
    before = [buffer._version for buffer in network.buffers()]
    assert [buffer._version for buffer in network.to("cpu").buffers()] == before


def test_a_network_on_the_meta_device_can_be_converted():
    with torch.device("meta"):
        assert NeuroFuzzyNetwork(2, 3).double().frozen.shape == (3,)


def test_the_flags_are_those_given_to_a_functional_call():
    network = NeuroFuzzyNetwork(2, 2)
    seen = []
    network.register_forward_pre_hook(lambda module, _: seen.append(module.frozen.tolist()))
    torch.func.functional_call(network, {"frozen": torch.tensor([False, True])}, torch.zeros(2))
    assert seen == [[False, True]]
