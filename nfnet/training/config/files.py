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
_COLUMNS = ("system.columns", "system.exclude", "system.categorical")
_PATHS = ("system.matrix", "system.rhs", "family.folder", "network.start", "logs", "resume")
_WORDS = {int: "a whole number", float: "a number", str: "text", bool: "true or false", list: "a list"}


def schema(**options: Any) -> ArgumentParser:
    """A parser with an option for each key."""
    parser = ArgumentParser(exit_on_error=False, **options)
    parser.add_class_arguments(Config)
    return parser


def find_config(name: str) -> Path:
    """The file of this name; or, for a bare name, the one in ./configs or among the examples."""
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
    from nfnet.training.config import yaml_text  # loads torch, which --help need not wait for

    path = find_config(name)
    data = yaml_text.read(path)
    if not isinstance(data, dict):
        raise InputError(f"{path}: holds no keys; a config starts with 'system:', as the examples do")
    if isinstance(version := data.get("version"), int) and version > VERSION:
        raise InputError(
            f"{path}: has version {version}, and this nfnet reads up to {VERSION}; upgrade nfnet"
        )
    try:
        values = _checked(dict(_flattened(data)), path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    given = {}
    for key, text in overrides.items():
        plain = _types().get(key) == str | None and text != "null"
        given[key] = text if plain else yaml_text.parse(text, f"--{key}")
    values |= _checked(dict(_flattened(given)), Path())
    parser = schema()
    resolved = parser.get_defaults()
    for key, value in values.items():
        resolved[key] = copy.copy(value)
    config = Config(**vars(parser.instantiate(resolved)))
    for key in values.keys() & _COLUMNS:  # jsonargparse takes the name "2019" for a number
        setattr(config.system, key.removeprefix("system."), values[key])
    config.name = config.name or path.stem
    return config


def save_config(config: Config, path: Path) -> None:
    from nfnet.training.config import yaml_text

    path.write_text(yaml_text.dump(asdict(config)), encoding="utf-8")


def _types(section: Any = Config, prefix: str = "") -> dict[str, Any]:
    types: dict[str, Any] = {}
    for field in fields(section):
        key = prefix + field.name
        types |= _types(field.type, f"{key}.") if is_dataclass(field.type) else {key: field.type}
    return types


def _flattened(data: dict, prefix: str = "") -> Iterator[tuple[str, Any]]:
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
    """Values of the right types, with paths made absolute."""
    types, parser = _types(), schema()
    checked: dict[str, Any] = {}
    for key, value in values.items():
        if key not in types:
            same = [known for known in types if known.endswith("." + key.rpartition(".")[2])]
            near = same or difflib.get_close_matches(key, types, 1)
            remedy = f"did you mean {near[0]}?" if near else "nfnet train --help lists the keys"
            raise InputError(f"unknown key {key!r}; {remedy}")
        try:
            if value is None and NoneType not in get_args(types[key]):
                raise ArgumentError(None, "null")
            if key in _PATHS and isinstance(value, str):
                checked[key] = os.path.abspath(folder / os.path.expanduser(value))
            elif isinstance(value, str) and str in get_args(types[key]):
                checked[key] = value  # jsonargparse would read it as YAML once more
            else:
                checked[key] = parser.parse_object({key: copy.copy(value)}, defaults=False)[key]
                if key in _COLUMNS:
                    checked[key] = value
        except ArgumentError:
            raise InputError(f"{key} is {reprlib.repr(value)}; give {_wanted(types[key])}") from None
    return checked


def _wanted(kind: Any) -> str:
    origin = get_origin(kind)
    if origin in (Union, UnionType):
        return " or ".join(_wanted(part) for part in get_args(kind) if part is not NoneType)
    return " or ".join(get_args(kind)) if origin is Literal else _WORDS[origin or kind]
