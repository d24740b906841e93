"""What the tracer turns down, and how it says so: the culprit, the user's line, and the way out."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ncp_torch.errors import UnsupportedDynamicsError

OR_SIMULATE = " Or use certificate='lipschitz', which needs only simulations."
_BRANCHLESS = "Write the branch with torch.where, torch.clamp or torch.maximum."
_LOOKUPS = ("argmax", "argmin", "bucketize", "masked_scatter", "masked_select", "nonzero", "searchsorted")
_LIBRARIES = tuple(Path(file).parent for file in (np.__file__, torch.__file__, Path(__file__).parent))


def refusal(what: str, fix: str, place: str = "") -> UnsupportedDynamicsError:
    return UnsupportedDynamicsError(f"The enclosure certificate cannot bound {what}. {fix}{OR_SIMULATE}{place}")


def users_line() -> str:
    """The line of the dynamics that is being traced, to end a message with."""
    for frame in reversed(traceback.extract_stack()):
        if frame.name == "trace" and Path(frame.filename).parent == Path(__file__).parent:
            break
        if not any(map(Path(frame.filename).is_relative_to, _LIBRARIES)):
            return f"\n  {frame.filename}, line {frame.lineno}: {frame.line}"
    return ""


def unsupported(name: str) -> tuple[str, str]:
    """Why an operation has no rule, and what to write instead."""
    if name in _LOOKUPS:
        return f"`{name}`, whose positions depend on the state", _BRANCHLESS
    if name in ("__bool__", "is_nonzero", "equal", "allclose"):
        return "a Python branch on a tensor's value (`if`, `and`, `or`, `assert`)", _BRANCHLESS
    if name in ("__float__", "__int__", "item", "_local_scalar_dense"):
        return (
            "a tensor's value taken as a Python number (`item()`, `float()`, or a `math` function such as math.sin)",
            "Keep values in tensors: write torch.sin for math.sin, and torch.clamp or torch.maximum for a branch.",
        )
    if name in ("numpy", "__array__", "__dlpack__"):
        return (
            "NumPy inside the dynamics",
            "Use torch functions, such as torch.sin for np.sin, and pass constant arrays through torch.as_tensor.",
        )
    if name == "__deepcopy__":
        return "`copy.deepcopy` of the state or input", "Use .clone()."
    if name in (*_BUILDERS, "tolist"):
        return f"`{name}` of the state or input", "Keep values in tensors, and join them with torch.stack."
    return f"the operation `{name}`", "Rewrite it with the operations that docs/reference/operations.md lists."


_BUILDERS = ("tensor", "as_tensor", "asarray", "new_tensor")
_EXITS = frozenset({
    "__array__", "__bool__", "__deepcopy__", "__dlpack__", "__float__", "__int__", "apply_", "data_ptr", "item",
    "map2_", "map_", "numpy", "tolist",
})  # fmt: skip


class NoEscape(TorchFunctionMode):
    """Stops traced values from being read or written by routes that torch's dispatcher never sees."""

    def __init__(self, is_traced: Callable[[Any], bool], refuse: Callable[[str, str], Exception]) -> None:
        super().__init__()
        self.is_traced, self.refuse = is_traced, refuse

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _EXITS or name in _BUILDERS:
            read = [arg for arg in (*args, *kwargs.values()) if name in _EXITS or isinstance(arg, list | tuple)]
            if any(map(self.is_traced, tree_leaves(read))):
                raise self.refuse(*unsupported(name))
        return func(*args, **kwargs)
