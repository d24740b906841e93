"""Starting quickly. Most of a small run is the import of torch, Lightning and Matplotlib."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import sys


def spare_imports() -> None:
    """From now on, the garbage collector leaves alone what exists when a module has just been imported.

    It would walk those million objects again and again as they load, and once more at exit. All else is still
    collected. This is for a process that is ours alone.
    """
    seen = len(sys.modules)

    def freeze_after_imports(phase: str, _details: dict[str, int]) -> None:
        nonlocal seen
        if phase == "start" and len(sys.modules) > seen:
            seen = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.freeze)


def import_compiler_early() -> None:
    """Lightning imports it in any case. It inspects every module that came before it, so it is quicker before ours."""
    with contextlib.suppress(ImportError):
        importlib.import_module("torch._dynamo")
