"""Sparing the garbage collector the million objects that importing torch, Lightning and Matplotlib leaves for good.

It would walk them again and again while they load, and once more at exit. This is for a process that is ours alone.
"""

from __future__ import annotations

import atexit
import gc
import sys


def spare_imports() -> None:
    """From now on, what exists when a module has just been imported is never examined. All else still is."""
    seen = len(sys.modules)

    def freeze_after_imports(phase: str, _details: dict[str, int]) -> None:
        nonlocal seen
        if phase == "start" and len(sys.modules) > seen:
            seen = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.freeze)
