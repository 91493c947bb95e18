"""A model of the time that a CPU takes over a program. An accelerator is given the same, as an estimate."""

import math
from typing import Any

from fbhf_jax._xla import jaxprs

_VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "convert_element_type", "stop_gradient"}
# Nanoseconds for an entry in a pass over memory, a term of a matrix product, an indexed entry, and a turn of a loop.
_PASS, _MULTIPLY, _INDEXED, _TURN = 0.33, 0.05, 1.2, 200.0
_DECOMPOSITIONS, _DECOMPOSING = {"eigh", "svd"}, 0.5  # and the nanoseconds for the cube of a matrix's order


def workload(jaxpr: Any, fused: bool = False) -> tuple[float, float]:
    """The entries of a program's largest value, and about how many nanoseconds a CPU takes over the program.

    Operations that are `fused` into a few passes over the entries count for nothing.
    """
    largest, time = 1.0, 0.0
    for equation in jaxpr.eqns:
        own = of_equation(equation, fused)
        largest, time = max(largest, own[0]), time + own[1]
    return largest, time


def of_equation(equation: Any, fused: bool = False) -> tuple[float, float]:
    if (program := jaxprs.for_any_platform(equation)) is not None:
        return workload(program, fused)
    size = float(max((_size(variable) for variable in equation.outvars), default=0))
    inner = [workload(jaxpr, fused) for jaxpr in jaxprs.nested(equation.params)]
    name, time = equation.primitive.name, _PASS * size
    if inner:
        time = equation.params.get("length", 1) * (sum(time for _, time in inner) + _TURN * (name == "scan"))
    elif name == "dot_general":
        factors, summed = equation.invars, equation.params["dimension_numbers"][0][0]
        time += _PASS * max(map(_size, factors))
        time += _MULTIPLY * size * math.prod(factors[0].aval.shape[axis] for axis in summed)
    elif name in ("gather", "scatter-add"):
        time = _INDEXED * max(size, _size(equation.invars[-1]))
    elif name in _DECOMPOSITIONS:
        time = _DECOMPOSING * size * equation.invars[0].aval.shape[-1]
    elif fused or name in _VIEWS:
        time = 0
    return max([size, *(largest for largest, _ in inner)]), time


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
