"""Reading a YAML file that a person wrote, as editors save it."""

from __future__ import annotations

import codecs
import io
import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ncp_torch.errors import InputError, MissingFileError

# UTF-32 comes first, since its mark begins like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_yaml(path: Path) -> dict[str, Any]:
    """The file's mapping, with interpolations left for Hydra. Errors in it are raised without its name."""
    try:
        text = _decoded(path.read_bytes())
    except OSError as error:
        raise MissingFileError(f"Could not read {path}: {error.strerror}. Check the path.") from error
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    text = re.sub(r"(?m)(?:^|(?<=[:,-]))[ \xa0]+", lambda spaces: " " * len(spaces[0]), text)
    try:
        if not isinstance(root := yaml.compose(text, yaml.SafeLoader), yaml.MappingNode):
            raise InputError("The file must hold lines of `key: value`, got none. Start with `dynamics: file.py:f`.")
        _refuse_ambiguity(root, set())
        fields: Any = OmegaConf.to_container(OmegaConf.load(io.StringIO(text)))
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = min(mark.line if mark else 0, len(text.splitlines()) - 1)
        raise InputError(
            f"Line {line + 1} is not valid YAML ({error.problem}): {text.splitlines()[line].strip()!r}. "
            "Indent with spaces, and put quotes around text that holds `: ` or `${...}`."
        ) from error
    except (yaml.YAMLError, OmegaConfBaseException, RecursionError) as error:
        raise InputError(f"The file is not valid YAML: {' '.join(str(error).split())}. Correct it.") from error
    return fields


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"The file must be Unicode text, got byte {data[error.start]:#x} on line {line}. Save it as UTF-8."
        ) from error


def _refuse_ambiguity(node: yaml.Node, seen: set[int]) -> None:
    """YAML reads 010 as 8, 1:30 as 90, and lets a repeated number key replace the first."""
    if id(node) in seen:
        return
    seen.add(id(node))
    line = node.start_mark.line + 1
    if isinstance(node, yaml.ScalarNode):
        if node.tag.endswith((":int", ":float")) and re.fullmatch(r"[+-]?0\d+|.*:.*", node.value):
            raise InputError(
                f"Line {line} has the ambiguous number {node.value}. Write it with a decimal point, and without "
                "leading zeros or colons."
            )
        return
    if isinstance(node, yaml.MappingNode):
        names = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in names[:index]:
                raise InputError(f"Line {key.start_mark.line + 1} sets {key.value} a second time. Remove one.")
    for child in node.value:
        _refuse_ambiguity(child[1] if isinstance(child, tuple) else child, seen)
