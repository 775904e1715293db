import json
import math
from pathlib import Path

import pytest

import nfnet
from nfnet.cli import main

RULES = ["IF load is low AND age is low THEN risk is 0.1", "IF load is high THEN risk is 0.9 [frozen]"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    terms = {name: {"low": (0, 1), "high": (2, 1)} for name in ("load", "age")}
    nfnet.NeuroFuzzyNetwork.from_rules(RULES, terms=terms).save("risk.json")


def test_rules_print_as_they_were_written_and_plot(capsys):
    assert main(["rules", "risk.json", "--plot", "risk.png"]) == 0
    out = capsys.readouterr().out
    assert out.splitlines()[:2] == [f"1  {RULES[0]}", f"2  {RULES[1]}"] and "low 0, high 2" in out
    assert Path("risk.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["step", "trust"])
def test_shipped_rules_go_by_name_unless_a_file_has_it(name, capsys):
    stored = json.loads((Path(nfnet.__file__).parent / f"rules/{name}.json").read_text())
    assert main(["rules", name]) == 0
    out = capsys.readouterr().out
    assert all(rule["rule"] in out for rule in stored["rules"])
    Path("risk.json").rename(name)
    assert main(["rules", name]) == 0
    assert RULES[0] in capsys.readouterr().out


@pytest.mark.parametrize("point", ["1,-1", "AGE=-1, load=1"])
def test_an_explanation_gives_the_output_and_the_strongest_rule_first(point, capsys):
    assert main(["rules", "risk.json", "--explain", point]) == 0
    out = capsys.readouterr().out
    share = math.exp(-1) / (math.exp(-1) + math.exp(-2))
    assert f"risk is {0.9 * share + 0.1 * (1 - share):.3g}\n" in out
    assert out.endswith(f"{share:5.0%}  {RULES[1]}\n{1 - share:5.0%}  {RULES[0]}\n")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("missing.json", "step, multilevel, optimizer or trust"),
        ("risk.json --explain 1", "like load=0,age=0"),
        ("risk.json --explain load=1,load=2", "like load=0,age=0"),
        ("risk.json --explain 1,nan", "finite number"),
        ("risk.json --plot risk.json", ".png"),
        ("table.csv", "not JSON"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(arguments, words, capsys):
    Path("table.csv").write_text("a,b\n")
    assert main(["rules", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and words in err and err.count("\n") == 1
