"""Finding the code that a config names, as `package.module.name` or `file.py:name`."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.machinery
import importlib.util
import inspect
import pkgutil
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from ncp_torch.cli.schema import FUNCTION_KEYS
from ncp_torch.errors import InputError, MissingFileError, NcpError
from ncp_torch.files import user_path


class UserCode:
    """The code of one config. A file runs once, however many keys name it."""

    def __init__(self) -> None:
        self._modules: dict[Path, ModuleType] = {}

    def named(self, reference: str, key: str) -> Any:
        if parts := split_reference(reference, key):
            if (path := user_path(parts[0]).resolve()) not in self._modules:
                self._modules[path] = _module_at(path, key)
            return functools.reduce(getattr, parts[1].split("."), self._modules[path])
        _make_importable(Path.cwd())
        return pkgutil.resolve_name(reference)

    def functions(self, config: dict[str, Any], keys: Sequence[str] = FUNCTION_KEYS) -> dict[str, Any]:
        """Those of `keys` that are set. A class, or a function without arguments, is called to make the function."""
        functions = {}
        for key in keys:
            if (reference := config[key]) is not None:
                with loading(reference, key):
                    found = self.named(reference, key)
                    takes_nothing = inspect.isfunction(found) and not inspect.signature(found).parameters
                    functions[key] = found() if inspect.isclass(found) or takes_nothing else found
                if not callable(functions[key]):
                    raise InputError(
                        f"{key} must name a function, but {reference} is {functions[key]!r}. Write file.py:function."
                    )
        return functions


@contextlib.contextmanager
def loading(reference: str, key: str) -> Iterator[None]:
    """What the user's code raises becomes an error that names its line."""
    try:
        yield
    except NcpError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{key} must name code that loads, but {reference} raised {type(error).__name__}: {error}"
            f"{_place(error, reference)}. Correct the code, or write {key} as file.py:function."
        ) from error


def split_reference(reference: str, key: str) -> tuple[str, str] | None:
    """The file and the name of `file.py:name`; None for a dotted path."""
    file, _, name = reference.rpartition(":")
    if reference.endswith(".py"):
        raise InputError(f"{key} must name a function in the file, got {reference!r}. Write {reference}:NAME.")
    return (file, name.strip()) if file.endswith(".py") else None


def _module_at(path: Path, key: str) -> ModuleType:
    if not path.is_file():
        raise MissingFileError(f"There is no Python file at {path}. Correct the path in `{key}`.")
    _make_importable(path.parent)
    # Under its own name a spawned process can import it too. But a user's control.py must hide no installed module.
    found = importlib.machinery.PathFinder.find_spec(path.stem)
    free = (
        path.stem.isidentifier()
        and path.stem not in {*sys.modules, *sys.stdlib_module_names}
        and found
        and found.origin == str(path)
    )
    name = path.stem if free else f"ncp_dynamics_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Not through cached bytecode, which misses an edit of equal length made within the same second.
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), module.__dict__)
    return module


def _make_importable(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _place(error: BaseException, reference: str) -> str:
    """The last line of the user's own file that an error passed through."""
    file = user_path(reference.rpartition(":")[0]).resolve()
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
    return f" ({file.name}, line {lines[-1]})" if lines else ""
