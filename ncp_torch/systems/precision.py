"""Run dynamics in the precision and on the device of their arguments, whatever their own constants use."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

_FACTORIES = frozenset({torch.zeros, torch.ones, torch.empty, torch.full, torch.eye})


class _Cast(TorchFunctionMode):
    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.dtype, self.device = like.dtype, like.device

    def cast(self, value: Any) -> Any:
        if isinstance(value, torch.dtype) and value.is_floating_point:
            return self.dtype
        if isinstance(value, Tensor) and value.is_floating_point():
            return value.to(self.device, self.dtype)
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("float", "double"):
            return args[0].to(self.dtype)
        # The target of a write must stay itself: a cast would send the write to a copy.
        kept = int(name in ("__setitem__", "__getitem__") or name.startswith("__i") or name[-2:].count("_") == 1)
        rest, kwargs = tree_map(self.cast, (args[kept:], kwargs or {}))
        result = func(*args[:kept], *rest, **kwargs)
        return self.cast(result) if func in _FACTORIES else result


class MatchedPrecision:
    """Calls `f` plainly, and with its constants cast where the plain call fails or changes the type."""

    def __init__(self, f: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.f = f
        self.needs_cast: set[tuple[torch.dtype, torch.device]] = set()

    def __call__(self, x: Tensor, u: Tensor) -> Tensor:
        if (x.dtype, x.device) not in self.needs_cast:
            try:
                result = self.f(x, u)
                if not isinstance(result, Tensor) or result.dtype == x.dtype:
                    return result
            except NotImplementedError:
                raise
            except RuntimeError:
                pass
        with _Cast(x):
            result = self.f(x, u)
        self.needs_cast.add((x.dtype, x.device))
        return result.to(x.dtype) if isinstance(result, Tensor) else result
