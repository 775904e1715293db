"""Finding a config, applying overrides to it, and saving the resolved one."""

import copy
import difflib
import os
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from jsonargparse import ArgumentError, ArgumentParser

from nfnet.errors import InputError
from nfnet.training.config.schema import VERSION, Config

_PACKAGE = Path(__file__).resolve().parents[2]
#: These keys name columns of a table. A name may look like a number, such as "2019", and must stay text.
_COLUMNS = ("system.columns", "system.exclude", "system.categorical")
#: These keys are paths. In a config they are relative to its folder.
_PATHS = ("system.matrix", "system.rhs", "family.folder", "network.start", "logs", "resume")
_TYPES_IN_WORDS = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    list: "a list",
}


def schema(**options: Any) -> ArgumentParser:
    """Return a parser with an option for each key."""
    parser = ArgumentParser(exit_on_error=False, **options)
    parser.add_class_arguments(Config)
    return parser


def find_config(name: str) -> Path:
    """Return the file of this name. A bare name is also sought in ./configs and among the examples."""
    # A wheel has the examples inside the package, and a checkout beside it.
    examples = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    folders = [Path(), Path("configs"), examples] if name == os.path.basename(name) else [Path()]
    for folder in folders:
        for path in (folder / name, folder / f"{name}.yaml"):
            if os.path.isfile(path):
                return path
    known = ", ".join(sorted(path.name for path in examples.glob("*.yaml")))
    raise InputError(f"there is no config {name!r}; give a YAML file's path, or one of {known}")


def load_config(name: str, overrides: Mapping[str, str]) -> Config:
    """Read a config. `overrides` maps dotted keys to YAML text, with paths relative to the working folder."""
    path = find_config(name)
    values = _values_in_file(path) | _values_of_overrides(overrides)
    parser = schema()
    resolved = parser.get_defaults()
    for key, value in values.items():
        resolved[key] = copy.copy(value)
    config = Config(**vars(parser.instantiate(resolved)))
    for key in values.keys() & _COLUMNS:  # jsonargparse has turned a name such as "2019" into a number.
        setattr(config.system, key.removeprefix("system."), values[key])
    config.name = config.name or path.stem
    return config


def _values_in_file(path: Path) -> dict[str, Any]:
    from nfnet.training.config import yaml_text  # This loads torch, which --help need not wait for.

    data = yaml_text.read(path)
    if not isinstance(data, dict):
        raise InputError(f"{path}: holds no keys; a config starts with 'system:', as the examples do")
    version = data.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path}: has version {version}, and this nfnet reads up to {VERSION}; upgrade nfnet"
        )
    try:
        return _checked(dict(_flattened(data)), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _values_of_overrides(overrides: Mapping[str, str]) -> dict[str, Any]:
    from nfnet.training.config import yaml_text

    given = {}
    for key, text in overrides.items():
        is_plain_text = _types().get(key) == str | None and text != "null"
        given[key] = text if is_plain_text else yaml_text.parse(text, f"--{key}")
    return _checked(dict(_flattened(given)), Path())


def save_config(config: Config, path: Path) -> None:
    from nfnet.training.config import yaml_text

    path.write_text(yaml_text.dump(asdict(config)), encoding="utf-8")


def _types(section: Any = Config, prefix: str = "") -> dict[str, Any]:
    """Return the type of each dotted key."""
    types: dict[str, Any] = {}
    for field in fields(section):
        key = prefix + field.name
        types |= _types(field.type, f"{key}.") if is_dataclass(field.type) else {key: field.type}
    return types


def _flattened(data: dict, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value in nested sections with its dotted key."""
    for name, value in data.items():
        key = f"{prefix}{name}"
        inside = [known for known in _types() if known.startswith(f"{key}.")]
        if not inside:
            yield key, value
        elif isinstance(value, dict):
            yield from _flattened(value, f"{key}.")
        elif value is not None:
            raise InputError(f"{key} is {reprlib.repr(value)}; give it keys, such as {inside[0]}")


def _checked(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return the values in their keys' types, with paths made absolute, or raise for the first bad one."""
    types = _types()
    parser = schema()
    checked: dict[str, Any] = {}
    for key, value in values.items():
        if key not in types:
            raise _unknown_key(key)
        try:
            checked[key] = _converted(key, value, get_args(types[key]), parser, folder)
        except ArgumentError:
            raise InputError(f"{key} is {reprlib.repr(value)}; give {_in_words(types[key])}") from None
    return checked


def _unknown_key(key: str) -> InputError:
    known = list(_types())
    last_part = key.rpartition(".")[2]
    in_other_section = [other for other in known if other.endswith(f".{last_part}")]
    near = in_other_section or difflib.get_close_matches(key, known, 1)
    remedy = f"did you mean {near[0]}?" if near else "nfnet train --help lists the keys"
    return InputError(f"unknown key {key!r}; {remedy}")


def _converted(
    key: str, value: Any, alternatives: tuple[Any, ...], parser: ArgumentParser, folder: Path
) -> Any:
    """Convert one value, or raise `ArgumentError`. `alternatives` are the types in the key's union."""
    if value is None and NoneType not in alternatives:
        raise ArgumentError(None, "null")
    if isinstance(value, str) and key in _PATHS:
        return os.path.abspath(folder / os.path.expanduser(value))
    if isinstance(value, str) and str in alternatives:
        return value  # jsonargparse would read it as YAML once more.
    parsed = parser.parse_object({key: copy.copy(value)}, defaults=False)[key]
    return value if key in _COLUMNS else parsed


def _in_words(kind: Any) -> str:
    """Describe a type for an error message."""
    origin = get_origin(kind)
    if origin in (Union, UnionType):
        return " or ".join(_in_words(part) for part in get_args(kind) if part is not NoneType)
    if origin is Literal:
        return " or ".join(get_args(kind))
    return _TYPES_IN_WORDS[origin or kind]
