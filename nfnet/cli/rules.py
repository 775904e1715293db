"""The command `nfnet rules`, which shows rules. Its arguments are parsed before torch is loaded."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from nfnet.cli import Parser, float_or_nan, printable
from nfnet.errors import InputError

if TYPE_CHECKING:
    from nfnet.fuzzy import NeuroFuzzyNetwork

# A picture of more inputs or rules than these could not be read, and would take very long to draw.
_MOST_PANELS = 36
_MOST_CURVES = 256


def _parser() -> Parser:
    parser = Parser(
        prog="nfnet rules",
        description="Print fuzzy rules in words, plot their memberships, or see which of them fire.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "file",
        metavar="FILE",
        help="a rule file, or step, multilevel, optimizer or trust for the shipped rules",
    )
    parser.add_argument("--plot", metavar="FILE", type=Path, help="draw the memberships: .png, .svg or .pdf")
    parser.add_argument(
        "--explain",
        metavar="INPUT",
        help="show the rules that fire for NAME=VALUE,NAME=VALUE,... or for values in the inputs' order",
    )
    return parser


def _point(text: str, inputs: Sequence[str]) -> list[float]:
    """Parse one value for each input, from `a=1,b=2` in any order or from `1,2`."""
    parts = [part.rpartition("=") for part in text.split(",")]
    wanted = [name.casefold() for name in inputs]
    given = [name.strip().casefold() for name, _, _ in parts]
    if not any(given):
        given = wanted
    if len(parts) != len(wanted) or set(given) != set(wanted):
        example = ",".join(f"{name}=0" for name in inputs)
        raise InputError(f"--explain needs one value for each input, like {example}")
    values = {}
    for name, (_, _, word) in zip(given, parts, strict=True):
        values[name] = float_or_nan(word)
        if not math.isfinite(values[name]):
            raise InputError(f"--explain gives {name} the value {word!r}; write a finite number, like 2.5")
    return [values[name] for name in wanted]


def _explanation(network: "NeuroFuzzyNetwork", text: str) -> list[str]:
    point = _point(text, network.inputs)
    where = ", ".join(f"{name} = {value:g}" for name, value in zip(network.inputs, point, strict=True))
    output, *fired = network.explain(point).splitlines()
    return [f"At {where}:", output, "", "Fired  Rule", *fired]


def _description(network: "NeuroFuzzyNetwork") -> list[str]:
    sentences = network.describe().splitlines()
    digits = len(str(len(sentences)))
    lines = [f"{i:>{digits}}  {sentence}" for i, sentence in enumerate(sentences, 1)]
    lines += ["", "Each input's terms, with their centres:"]
    width = max(map(len, network.inputs))
    for name, terms in network.terms.items():
        centres = ", ".join(f"{label} {centre:.3g}" for label, (centre, _) in terms.items())
        lines.append(f"  {name:<{width}}  {centres}")
    return lines


def run(arguments: list[str], logs: Path) -> int:
    """Run the command and return its exit code."""
    options = _parser().parse_args(arguments)

    from nfnet.cli.files import check_picture, load_rules, save_picture  # This loads torch.

    network = load_rules(options.file)
    lines = _description(network) if options.explain is None else _explanation(network, options.explain)
    if options.plot is not None:
        check_picture(options.plot, [options.file])
        if len(network.inputs) > _MOST_PANELS or len(network.c) > _MOST_CURVES:
            raise InputError(
                f"a picture holds at most {_MOST_PANELS} inputs and {_MOST_CURVES} rules; leave out --plot"
            )

        from nfnet.fuzzy.plot import membership_figure  # This loads Matplotlib.

        save_picture(membership_figure(network), options.plot)
        lines += ["", f"Wrote {options.plot}"]
    print("\n".join(map(printable, lines)))
    return 0
