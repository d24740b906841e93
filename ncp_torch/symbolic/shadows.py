"""The expression behind each entry of each traced tensor.

Beside a storage that depends on the arguments lies a shadow with one expression number per entry, so views and
writes through views need no rules of their own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ncp_torch.symbolic.expr import ZERO, Expr, lift


class Shadows:
    def __init__(self) -> None:
        self.nodes: list[Expr] = [ZERO]  # number 0 is zero, as padding operations assume
        self.numbers: dict[Expr, int] = {ZERO: 0}
        # Holding each storage keeps a later one from taking its identity.
        self.held: dict[int, tuple[torch.UntypedStorage, torch.dtype, Tensor]] = {}

    def knows(self, value: Any) -> bool:
        dense = isinstance(value, Tensor) and value.layout == torch.strided
        return dense and id(value.untyped_storage()) in self.held

    def encode(self, expressions: Any) -> Tensor:
        array = np.asarray(expressions, dtype=object)
        for node in array.flat:
            if node not in self.numbers:
                self.numbers[node] = len(self.nodes)
                self.nodes.append(node)
        return torch.tensor([self.numbers[node] for node in array.flat], dtype=torch.float64).reshape(array.shape)

    def decode(self, numbers: Tensor) -> Any:
        entries = [self.nodes[int(number)] for number in numbers.reshape(-1).tolist()]
        return np.array(entries, dtype=object).reshape(tuple(numbers.shape))

    def read(self, tensor: Tensor) -> Any:
        """An array of expressions: constants, if the tensor is not traced."""
        if self.knows(tensor):
            return self.decode(self.view(tensor))
        if tensor.is_complex():
            raise NotImplementedError("complex numbers")
        entries = [lift(value) for value in tensor.to_dense().reshape(-1).tolist()]
        return np.array(entries, dtype=object).reshape(tuple(tensor.shape))

    def write(self, tensor: Tensor, expressions: Any) -> None:
        """`expressions` has the tensor's entries in order, in any shape."""
        storage = tensor.untyped_storage()
        if id(storage) not in self.held:
            whole = tensor.as_strided((storage.nbytes() // tensor.element_size(),), (1,), 0)
            self.held[id(storage)] = storage, tensor.dtype, self.encode(self.read(whole))
        self.view(tensor).copy_(self.encode(expressions).reshape(tensor.shape))

    def view(self, tensor: Tensor) -> Tensor:
        """The expression numbers of a traced tensor, laid out as its values are."""
        storage, dtype, numbers = self.held[id(tensor.untyped_storage())]
        if tensor.dtype != dtype or tensor.is_neg() or storage.nbytes() != len(numbers) * tensor.element_size():
            raise NotImplementedError("a tensor whose memory is resized or read as another type")
        return numbers.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
