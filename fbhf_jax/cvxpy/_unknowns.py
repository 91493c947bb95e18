"""Where each entry of each CVXPY variable lies among the solver's unknowns."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_jax.cvxpy._numeric import library


def pattern(variable: cp.Variable) -> np.ndarray | None:
    """The number of each entry's unknown, and −1 for an entry that is always 0. None if every entry has its own."""
    attributes, shape = variable.attributes, variable.shape
    if variable.sparse_idx is not None:
        free: Any = variable.sparse_idx
    elif attributes["diag"]:
        free = np.nonzero(np.broadcast_to(np.eye(shape[-1], dtype=bool), shape))
    elif attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        free = np.nonzero(np.triu(np.ones(shape, bool)))
    else:
        return None
    numbers = np.full(shape, -1)
    numbers[tuple(free)] = np.arange(len(free[0]))
    return np.maximum(numbers, numbers.mT) if variable.is_symmetric() and len(shape) > 1 else numbers


class Unknowns:
    """The solver's x is a list of arrays. The variables of each block of f make one, and the others share the last."""

    def __init__(self, own: Sequence[tuple[list[cp.Variable], tuple[int, ...]]], others: Sequence[cp.Variable]) -> None:
        self.shapes = [shape for _, shape in own]
        self.size = 0
        self._places: dict[int, tuple[int, int, np.ndarray | None]] = {}  # the part, the first unknown, the pattern
        for part, (variables, _) in enumerate(own):
            for variable in variables:
                self._places[variable.id] = part, self.size, None
                self.size += variable.size
        self.shared = self.size  # the first unknown of the last part
        for variable in others:
            numbers = pattern(variable)
            self._places[variable.id] = len(own), self.size, numbers
            self.size += variable.size if numbers is None else int(numbers.max(initial=-1)) + 1
        if self.size > self.shared:
            self.shapes.append((self.size - self.shared,))
        self._starts = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    def __contains__(self, variable: cp.Variable) -> bool:
        return variable.id in self._places

    def positions(self, variable: cp.Variable) -> np.ndarray:
        """The place of each entry in the parts laid end to end, and −1 for an entry that is always 0."""
        _, first, numbers = self._places[variable.id]
        if numbers is None:
            return np.arange(first, first + variable.size).reshape(variable.shape)
        return np.where(numbers < 0, -1, first + numbers)

    def reader(self, variable: cp.Variable) -> Callable[[Sequence[Any]], Any]:
        """The variable's value as a function of x."""
        part, first, numbers = self._places[variable.id]
        start, shape = first - self._starts[part], variable.shape
        if numbers is None:
            return lambda x: x[part].reshape(-1)[start : start + math.prod(shape)].reshape(shape)
        index = start + np.maximum(numbers, 0)
        if numbers.min() >= 0:
            return lambda x: x[part][index]
        return lambda x: library(x[part]).where(numbers >= 0, x[part][index], 0)

    def split(self, vector: Any) -> list[Any]:
        """x, from its parts laid end to end."""
        return [vector[a:b].reshape(s) for a, b, s in zip(self._starts, self._starts[1:], self.shapes, strict=False)]
