"""Run dynamics in the precision and on the device of their arguments, whatever their own constants use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

_CONVERSIONS = ("float", "double")


class _Cast(TorchFunctionMode):
    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device
        self.needed = False

    def cast(self, value: Any) -> Any:
        result = value
        if isinstance(value, torch.dtype) and value.is_floating_point:
            result = self.dtype
        elif isinstance(value, Tensor) and value.is_floating_point():
            result = value.to(self.device, self.dtype)
        self.needed |= result is not value
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _CONVERSIONS:
            return self.cast(args[0]).to(self.cast(getattr(torch, name)))
        if name in ("__get__", "__set__", "detach", "numpy"):
            return func(*args, **kwargs)
        # The target of a write must stay itself: a cast would send the write to a copy.
        writes = name == "__setitem__" or name.startswith("__i") or name[-2:].count("_") == 1 or kwargs.get("inplace")
        kept = 1 if writes else 0
        operands = args[kept:], {key: value for key, value in kwargs.items() if key != "out"}
        rest, options = tree_map(self.cast, operands)
        result = func(*args[:kept], *rest, **(kwargs | options))
        if not any(isinstance(value, Tensor) for value in tree_leaves((args, kwargs))):
            return self.cast(result)
        # So must the base of a view, which may be written to later.
        pairs = zip(tree_leaves(operands), tree_leaves((rest, options)), strict=True)
        copies = [new for old, new in pairs if new is not old]
        parts = [part for part in tree_leaves(result) if isinstance(part, Tensor)]
        if name != "to" and any(part is copy or part._base is copy for part in parts for copy in copies):
            return func(*args, **kwargs)
        return result


class MatchedPrecision:
    """Calls `f` with its constants cast, or plainly (which is faster) once a call has shown that none needs it."""

    def __init__(self, f: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.f = f
        self.plain: set[tuple[torch.dtype, torch.device]] = set()

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        if (x.dtype, x.device) in self.plain:
            result = self.f(x, u)
        else:
            with _Cast(x) as casts:
                result = self.f(x, u)
            if not casts.needed:
                self.plain.add((x.dtype, x.device))
        return result.to(x.dtype) if isinstance(result, Tensor) else result
