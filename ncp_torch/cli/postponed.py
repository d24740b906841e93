"""Packages that count as imported, but run their `__init__.py` only when something more is asked of them.

`importlib.util.LazyLoader` would not do: `from package import name` loads such a package at once.
"""

from __future__ import annotations

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class Postponed(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Any name that is not on offer, and the import of any submodule, loads the package into the same module object.

    A package that is already imported, or is not installed, is left as it is.
    """

    def __init__(self, name: str) -> None:
        self.name, self._offers = name, set[str]()
        self._spec = None if name in sys.modules else importlib.util.find_spec(name)
        if self._spec is None:
            return
        module = sys.modules[name] = importlib.util.module_from_spec(self._spec)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(sys.modules[parent], child, module)
        self._watch()

    @property
    def waiting(self) -> bool:
        return self._spec is not None

    def offer(self, **values: Any) -> None:
        """What the package has under these names while it waits."""
        if self.waiting:
            vars(sys.modules[self.name]).update(values)
            self._offers |= set(values)

    def offer_shortcut(self, name: str, shortcut: Callable[..., Any] = lambda *_, **__: NotImplemented) -> None:
        """A function that calls `shortcut` while the package waits, and else the real one, as after NotImplemented."""

        def call(*arguments: Any, **keywords: Any) -> Any:
            result = shortcut(*arguments, **keywords) if self.waiting else NotImplemented
            return getattr(self.load(), name)(*arguments, **keywords) if result is NotImplemented else result

        self.offer(**{name: call})

    def offer_from(self, **homes: str) -> None:
        """Offer real objects, each from its submodule. If one cannot be had without the package, the package loads."""
        if not self.waiting:
            return
        self._unwatch()
        try:
            found = {name: getattr(importlib.import_module(home, self.name), name) for name, home in homes.items()}
        except (ImportError, AttributeError):
            self.load()
        else:
            self.offer(**found)
            self._watch()

    def load(self) -> ModuleType:
        spec, self._spec = self._spec, None
        if spec is not None and spec.loader is not None:
            module = sys.modules[self.name]
            for name in self._offers:
                vars(module).pop(name, None)
            try:
                spec.loader.exec_module(module)
            except BaseException:
                del sys.modules[self.name]
                raise
        return importlib.import_module(self.name)

    def _attribute(self, name: str) -> Any:
        # Every `from ... import` asks for this, to tell a package from a plain module.
        if name == "__path__":
            raise AttributeError(name)
        return getattr(self.load(), name)

    def _watch(self) -> None:
        self.offer(__getattr__=self._attribute, __dir__=lambda: dir(self.load()))
        sys.meta_path.insert(0, self)

    def _unwatch(self) -> None:
        del sys.modules[self.name].__getattr__
        sys.meta_path.remove(self)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if self.waiting and name.startswith(f"{self.name}.") else None

    def exec_module(self, module: ModuleType) -> None:
        """The package comes before its submodule, as always. An import returns what it then finds in `sys.modules`."""
        del sys.modules[module.__name__]
        self.load()
        importlib.import_module(module.__name__)
