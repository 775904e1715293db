"""YAML as people mean it: 1e-8 is a number, 010 is ten, and no key is given twice."""

import re
from pathlib import Path
from typing import Any

import yaml

from nfnet.errors import InputError
from nfnet.io.text import parse_number, read_text, respell

#: Text that is pasted from a paper may have a minus sign or a dash in place of the hyphen.
_SIGN = "[-+\u2212\u2013\u2012\u2011\u2010]?"
_SCALARS = {
    "null": "~|null|Null|NULL|",
    "bool": "true|True|TRUE|false|False|FALSE",
    "int": _SIGN + "[0-9]{1,18}",
    "float": rf"{_SIGN}([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD]{_SIGN}[0-9]+)?",
}


class _Loader(yaml.SafeLoader):
    """A loader that knows only the scalars in `_SCALARS`, and refuses aliases and repeated keys."""

    yaml_implicit_resolvers: dict = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):  # A few lines of aliases can stand for gigabytes.
            mark = self.peek_event().start_mark
            raise yaml.MarkedYAMLError(problem="aliases are not read", problem_mark=mark)
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping = super().construct_mapping(node, deep)
        seen = set()
        for key, _ in node.value:
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                )
            seen.add(key.value)
        return mapping


class _Dumper(yaml.SafeDumper):
    """A dumper that quotes the text that `_Loader` would take for a number, and puts a row on one line."""

    def represent_list(self, data: Any) -> Any:
        is_row = not any(isinstance(item, list) for item in data)
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=is_row)


for _kind, _pattern in _SCALARS.items():
    for _side in (_Loader, _Dumper):
        _side.add_implicit_resolver(f"tag:yaml.org,2002:{_kind}", re.compile(f"({_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(respell(node.value)))
_Loader.add_constructor("tag:yaml.org,2002:float", lambda _, node: parse_number(node.value))
_Dumper.add_representer(list, _Dumper.represent_list)


def parse(text: str, origin: str) -> Any:
    """Return the data in this text. An error names `origin` as the place that the text came from."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        place = f", line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise InputError(f"{origin}{place}: {error.problem}; correct the YAML there") from None
    except (yaml.YAMLError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise InputError(f"{origin}: cannot be read as YAML; write plain keys, numbers and lists") from None


def read(path: Path) -> Any:
    return parse(read_text(path), str(path))


def dump(data: Any) -> str:
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
