import copy
import json
import math
import os
import random

import pytest
import torch

from nfnet.errors import InputError
from nfnet.fuzzy import NeuroFuzzyNetwork
from nfnet.fuzzy.plot import membership_figure

RULES = [
    "IF residual is large AND leverage is high THEN trust is 0.02 [frozen]",
    "IF residual is small THEN trust is 0.95",
]
TERMS = {"residual": {"small": (0, 1), "large": (4, 2)}, "leverage": {"low": 0, "high": 3}}


@pytest.fixture
def written():
    return NeuroFuzzyNetwork.from_rules(RULES, link="sigmoid", terms=TERMS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rules.json"


def trained(dtype=torch.float32):
    torch.manual_seed(0)
    network = NeuroFuzzyNetwork(["größe", "row sum"], 3, output="weight", link="exp", first_order=True)
    network.to(dtype).initialize(torch.randn(40, 2))
    network.observe(torch.randn(40, 2))
    network.set_terms({"größe": {"tiny": -1, "huge": 2}})
    network.c.data.normal_()
    network.slopes.data.normal_()
    network.mask[1, 0] = False
    network.frozen[2] = True
    return network


def test_written_rules_print_as_written_and_compute_what_they_say(written):
    assert str(written).splitlines() == RULES
    assert (written.inputs, written.output) == (("residual", "leverage"), "trust")
    first = math.exp(-((1 - 4) ** 2) / 4)
    second = math.exp(-1)
    score = (first * math.log(0.02 / 0.98) + second * math.log(0.95 / 0.05)) / (first + second)
    assert written(torch.tensor([1.0, 3.0])).item() == pytest.approx(1 / (1 + math.exp(-score)), rel=1e-5)
    assert written.frozen.tolist() == [True, False]


def test_the_default_terms_speak_of_sizes_and_of_levels():
    assert str(NeuroFuzzyNetwork.from_rules(RULES, link="sigmoid")).splitlines() == RULES


def test_case_spacing_comments_and_full_stops_do_not_matter(written):
    text = (
        "# prior knowledge\r\n\r\nif residual is LARGE  and leverage is high, then trust is 2e-2 [Frozen]\r\n"
        "\tIf Residual is small then Trust is .95.\r\n"
    )
    assert NeuroFuzzyNetwork.from_rules(text, link="sigmoid", terms=TERMS).to_dict() == written.to_dict()


def test_labels_spread_over_the_data_and_neighbours_cross_at_one_half():
    network = NeuroFuzzyNetwork(["load"], 3)
    network.set_terms({"load": ["light", "normal", "heavy"]})
    network.initialize(torch.tensor([[10.0], [20.0], [30.0]]).repeat(20, 1))
    assert {line.split()[3] for line in str(network).splitlines()} == {"light", "normal", "heavy"}
    centre, width = network.terms["load"]["normal"]
    assert (centre, math.exp(-((5 / width) ** 2))) == pytest.approx((20, 0.5))


def test_initialize_does_not_reword_a_frozen_rule():
    network = NeuroFuzzyNetwork.from_rules(RULES, link="sigmoid")
    network.initialize(torch.arange(100.0, 140.0).reshape(20, 2))
    assert str(network).splitlines()[0] == RULES[0]


def test_a_first_order_rule_states_its_value_at_its_centre():
    line = "IF a is high THEN y is 3 WITH slopes a 2, b -0.5"
    network = NeuroFuzzyNetwork.from_rules(line, terms={"a": {"high": 10}})
    assert str(network) == line
    assert network(torch.tensor([[10.0, 0.0], [11.0, 2.0]])).tolist() == [3, 4]


def test_added_rules_use_the_networks_terms_and_leave_the_old_rules_alone():
    network = trained()
    line = "IF größe is huge THEN weight is 0.5 [frozen]"
    larger = network.with_rules(line)
    assert str(larger) == f"{network}\n{line}"
    assert larger.to_dict()["rules"][:3] == network.to_dict()["rules"]
    assert larger.m[3, 0] == 2 and torch.equal(larger.low, network.low)


def test_explain_lists_the_rules_that_fired_strongest_first(written):
    assert written.explain([1.0, 3.0]).splitlines()[1:] == [f"  78%  {RULES[1]}", f"  22%  {RULES[0]}"]
    assert written.explain([4.0, 3.0]).splitlines() == ["trust is 0.02", f" 100%  {RULES[0]}"]
    written.observe(torch.tensor([[0.0, 0.0], [1.0, 1.0]]))
    assert "outside the seen range" in written.explain([4.0, 3.0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "no rules"),
        ("residual is large", "cannot read"),
        ("IF residual is large OR leverage is high THEN trust is 0", "each OR"),
        ("IF residul is large THEN trust is 0", "choose from residual, leverage"),
        ("IF residual is vast THEN trust is 0", "choose from small, large"),
        ("IF residual is large THEN weight is 0", "choose from trust"),
        ("IF residual is large THEN trust is 2", "from 0 to 1"),
        ("IF residual is large THEN trust is low", "not a finite number"),
        ("IF residual is large THEN trust is nan", "not a finite number"),
        ("IF residual is large AND residual is small THEN trust is 0", "two conditions"),
    ],
)
def test_a_faulty_sentence_is_explained(written, line, message):
    with pytest.raises(InputError, match=message):
        written.with_rules(line)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_a_rule_file_loads_bit_for_bit_without_drawing_random_numbers(path, dtype):
    network = trained(dtype)
    network.save(path)
    generator = torch.get_rng_state()
    loaded = NeuroFuzzyNetwork.load(path)
    torch.testing.assert_close(loaded.state_dict(), network.state_dict(), rtol=0, atol=0)
    assert (str(loaded), loaded.terms, loaded.link) == (str(network), network.terms, network.link)
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_rule_file_survives_a_windows_editor(path, encoding):
    trained().save(path)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(encoding))
    assert NeuroFuzzyNetwork.load(path).to_dict() == trained().to_dict()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade nfnet"),
        ("trust is 0.02", "trust is 0.03", "words of rule 1 disagree"),
        ("residual is small", "residual is large", "words of rule 2 disagree"),
        ('"frozen": false', '"frozen": true', "words of rule 2 disagree"),
        ('"frozen": false', '"frozen": false, "frozen": true', "twice"),
        ('"sigma": [2.0', '"sigma": [NaN', "finite"),
        ('"sigma": [2.0', '"sigma": [1e300', "too large"),
        ('"sigma": [2.0', '"sigma": [' + "9" * 5000, "endless"),
        ('"sigma": [2.0', '"sigma": ' + "[" * 100_000, "nesting"),
        ('"rules": [', '"rules": [' + "{}," * 5000, "1 to 4096"),
        ('"link"', '"lnik"', "unknown key"),
        ('"link":', '"link"', "line 6"),
    ],
    ids=lambda text: text[:20],
)
def test_a_damaged_file_is_refused_with_its_name_and_the_cause(written, path, old, new, message):
    written.save(path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"rules.json: .*{message}"):
        NeuroFuzzyNetwork.load(path)


def test_numbers_may_be_edited_once_the_wording_is_deleted(written):
    data = written.to_dict()
    data["rules"][1]["c"] = 0
    del data["rules"][1]["rule"]
    assert str(NeuroFuzzyNetwork.from_dict(data)).endswith("trust is 0.5")


def test_a_failed_save_keeps_the_old_file_and_leaves_no_litter(written, path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    written.save(path)
    before = path.read_bytes()
    broken = trained()
    broken.c.data[0] = torch.nan
    with pytest.raises(InputError, match="finite"):
        broken.save(path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space"):
        trained().save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def test_a_mangled_file_either_works_or_raises_a_one_line_input_error(path):
    junk = [None, True, 0, -1, 10**400, 1e308, 3e38, math.nan, "", "a\nb", "\ud800", [], [[]], {}, {"a": []}]
    chance = random.Random(0)
    original = trained().to_dict()
    loaded = 0
    for trial in range(900):
        data = copy.deepcopy(original)
        if trial % 2:
            for rule in data["rules"]:
                del rule["rule"]
        node, key = chance.choice(list(places(data)))
        if trial % 5 == 0:
            del node[key]
        elif trial % 7:
            node[key] = chance.choice(junk)
        content = bytearray(json.dumps(data).encode())
        if trial % 7 == 0:
            content[chance.randrange(len(content))] = chance.randrange(256)
        path.write_bytes(content)
        try:
            network = NeuroFuzzyNetwork.load(path)
        except InputError as error:
            assert "\n" not in str(error)
        else:
            loaded += 1
            assert network(torch.ones(2, dtype=torch.float64)).isfinite()
            assert NeuroFuzzyNetwork.from_dict(network.to_dict()).describe() == network.describe()
    assert 0 < loaded < 300


def test_the_figure_draws_each_membership_under_its_inputs_name(written, tmp_path):
    figure = membership_figure(written)
    figure.savefig(tmp_path / "rules.png")
    assert [(axes.get_xlabel(), len(axes.lines)) for axes in figure.axes] == [
        ("residual", 2),
        ("leverage", 1),
    ]
    x, membership = figure.axes[0].lines[0].get_data()
    assert list(membership) == pytest.approx([math.exp(-((value - 4) ** 2) / 4) for value in x])
