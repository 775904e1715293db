"""The JSON text of a rule file."""

import json
import os
import reprlib
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from nfnet.errors import InputError

#: A larger file is refused before it is parsed, as docs/rules.md promises.
MAX_BYTES = 32 * 2**20


def write(data: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that no reader ever meets half a file."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.write(_as_json(data, 0) + "\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"cannot write {path} ({error.strerror}); choose a file in a writable folder"
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()


def read(path: str | os.PathLike[str]) -> Any:
    """Parse a file. Given bytes, `json` tells UTF-8, UTF-16 and UTF-32 apart, with or without a BOM."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); give the path of a rule file") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"it is over {MAX_BYTES // 2**20} MiB, too large for rules; check the path")
    try:
        return json.loads(content, object_pairs_hook=_dict_without_repeats)
    except InputError:
        raise
    except UnicodeDecodeError:
        raise InputError("it is not Unicode text; if it is a rule file, save it as UTF-8") from None
    except json.JSONDecodeError as error:
        raise InputError(
            f"it is not JSON at line {error.lineno}, column {error.colno} ({error.msg}); correct it there"
        ) from None
    except (ValueError, RecursionError):
        raise InputError("it holds an endless number or nesting; give a rule file that nfnet saved") from None


def _dict_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entry: dict[str, Any] = {}
    for key, value in pairs:
        if key in entry:
            raise InputError(f"the key {reprlib.repr(key)} appears twice in one object; keep one")
        entry[key] = value
    return entry


def _as_json(value: Any, depth: int) -> str:
    """Return indented JSON that keeps each list of numbers or labels on one line."""
    if isinstance(value, dict):
        opening, closing = "{}"
        items = [f"{_as_json(key, 0)}: {_as_json(item, depth + 1)}" for key, item in value.items()]
    elif isinstance(value, list) and isinstance(value[0], dict):
        opening, closing = "[]"
        items = [_as_json(item, depth + 1) for item in value]
    else:
        return json.dumps(value, ensure_ascii=False)
    indent = "  " * depth
    body = ",\n".join(f"{indent}  {item}" for item in items)
    return f"{opening}\n{body}\n{indent}{closing}"
