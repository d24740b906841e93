"""Turn ordinary torch code into scalar expressions.

The code runs for real. Beside each storage that depends on the arguments lies a shadow with one expression number
per entry, so views and writes through views need no rules of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from ncp_torch.errors import UnsupportedDynamicsError
from ncp_torch.symbolic.expr import ZERO, Expr, Vector, in_order, lift, variable
from ncp_torch.symbolic.rules import BLIND, JUMPS, MOVES, RULES

_OTHER_WAY = "Or use certificate='lipschitz', which needs only simulations."
_OPAQUE = variable("opaque")


def refusal(what: str, fix: str) -> UnsupportedDynamicsError:
    return UnsupportedDynamicsError(f"The enclosure certificate cannot bound {what}. {fix} {_OTHER_WAY}")


def trace(function: Callable[..., Tensor], samples: Sequence[Tensor], variables: Sequence[Vector]) -> Vector:
    """The expressions of one output row of `function`, whose arguments have one column per variable."""
    tracer = _Tracer()
    arguments = [sample.clone() for sample in samples]
    for argument, names in zip(arguments, variables, strict=True):
        tracer.assign(argument, np.broadcast_to(np.array(names, dtype=object), argument.shape))
    with torch.no_grad(), _NoEscape(tracer), tracer:
        result = function(*arguments)
    first, *others = tracer.expressions(result).tolist()
    if any(row != first for row in others):
        raise refusal("dynamics that treat the rows of a batch differently", "Use only the row's own x and u.")
    if _OPAQUE in in_order(first):
        raise refusal("an entry that was never written, or a by-product such as argmax", "Fill every output entry.")
    return first


class _NoEscape(TorchFunctionMode):
    """Stops values from leaving torch by routes that the dispatcher never sees."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "__array__", "__dlpack__") and self.tracer.knows(args[0]):
            raise refusal("NumPy inside the dynamics", "Use torch functions, such as torch.sin for np.sin.")
        listed = name in ("tensor", "as_tensor", "asarray", "new_tensor") and any(
            isinstance(arg, list | tuple) and any(map(self.tracer.knows, tree_leaves(arg))) for arg in args
        )
        if listed or (name == "tolist" and self.tracer.knows(args[0])):
            raise refusal(f"`{name}` of the state or input", "Keep values in tensors, and join them with torch.stack.")
        if name in ("__bool__", "__float__", "__int__", "item") and self.tracer.knows(args[0]):
            raise _branch()
        return func(*args, **(kwargs or {}))


def _branch() -> UnsupportedDynamicsError:
    return refusal(
        "a Python branch on a tensor's value (`if`, `item()`, `float()` or a `math` function)",
        "Use torch functions: torch.clamp, torch.maximum and torch.abs replace most branches.",
    )


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.nodes: list[Expr] = [ZERO]  # number 0 is zero, as padding operations assume
        self.numbers: dict[Expr, int] = {ZERO: 0}
        # Each tensor is kept alive so that no later one reuses its address.
        self.shadows: dict[int, tuple[Tensor, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # True would import torch's compiler, which takes seconds

    def knows(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.numel() > 0 and value.untyped_storage().data_ptr() in self.shadows

    def encode(self, expressions: Any) -> Tensor:
        array = np.asarray(expressions, dtype=object)
        for node in array.flat:
            if node not in self.numbers:
                self.numbers[node] = len(self.nodes)
                self.nodes.append(node)
        return torch.tensor([self.numbers[node] for node in array.flat], dtype=torch.float64).reshape(array.shape)

    def shadow(self, tensor: Tensor) -> Tensor:
        """The expression numbers of a tensor, as a view that can be written to."""
        storage = tensor.untyped_storage()
        if storage.data_ptr() not in self.shadows:
            whole = tensor.as_strided((storage.nbytes() // tensor.element_size(),), (1,), 0)
            self.shadows[storage.data_ptr()] = tensor, self.encode(self.expressions(whole))
        return self.shadows[storage.data_ptr()][1].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def assign(self, tensor: Tensor, expressions: Any) -> None:
        self.shadow(tensor).copy_(self.encode(expressions).reshape(tensor.shape))

    def expressions(self, tensor: Tensor) -> Any:
        if self.knows(tensor):
            entries = [self.nodes[int(number)] for number in self.shadow(tensor).reshape(-1).tolist()]
        else:
            entries = [lift(value) for value in tensor.reshape(-1).tolist()]
        return np.array(entries, dtype=object).reshape(tuple(tensor.shape))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise refusal(f"the random operation `{name}`", "Call .eval() on networks; bound noise by `disturbance`.")
        if name in ("empty", "empty_like", "new_empty"):
            result = func(*args, **kwargs).zero_()
            if result.is_floating_point() and result.numel():
                self.assign(result, np.full(result.shape, _OPAQUE, dtype=object))
            return result
        is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
        if is_view or name in BLIND or not any(map(self.knows, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        meaning = self.meaning(func, name, args, {key: value for key, value in kwargs.items() if key != "out"})
        result = func(*args, **kwargs)
        first, *by_products = tree_leaves(result)
        if not first.is_floating_point():
            raise refusal(f"`{name}` to {first.dtype}, which jumps", "Keep the state in floating point.")
        if first.numel():
            self.assign(first, meaning)
        for extra in by_products:
            if extra.numel():
                self.assign(extra, np.full(extra.shape, _OPAQUE, dtype=object))
        return result

    def meaning(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        """The expressions of the first result of an operation on traced tensors."""
        if name in ("_local_scalar_dense", "is_nonzero", "equal", "allclose"):
            raise _branch()
        if name in JUMPS:
            raise refusal(
                f"`{name}`: a comparison or rounding makes the dynamics jump, as does a branch on a tensor's value",
                "Use a continuous form, such as torch.clamp, torch.maximum, torch.abs or torch.tanh.",
            )
        if name in MOVES and not kwargs.get("accumulate") and not (name == "index_put" and any(args[3:])):
            return self.moved(func, name, args, kwargs)
        try:
            if name not in RULES:
                raise NotImplementedError(f"the operation `{name}`")
            args, kwargs = tree_map(lambda x: self.expressions(x) if isinstance(x, Tensor) else x, (args, kwargs))
            return RULES[name](*args, **kwargs)
        except NotImplementedError as error:
            raise refusal(str(error), "Rewrite it with the operations that docs/dynamics.md lists.") from None

    def moved(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        def numbered(value: Any) -> Any:
            if isinstance(value, Tensor) and value.is_floating_point():
                return self.encode(self.expressions(value))
            if self.knows(value):
                raise refusal(f"`{name}` with an index that depends on the state", "Use fixed indices.")
            return value

        if name in ("_to_copy", "clone"):
            return self.expressions(args[0])
        if name in ("cat", "stack", "block_diag"):
            args = ([part.double() if not self.knows(part) else part for part in args[0]], *args[1:])
        elif name == "where":
            args = (args[0], *(part if self.knows(part) else part.double() for part in args[1:]))
        numbers = list(tree_map(numbered, args))
        if name in ("masked_fill", "constant_pad_nd") and len(args) > 2 and not isinstance(args[2], Tensor):
            numbers[2] = self.encode(lift(args[2])).item()
        operation = getattr(torch.ops.aten, name)
        return [self.nodes[int(number)] for number in operation(*numbers, **kwargs).reshape(-1).tolist()]
