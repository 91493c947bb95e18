"""Convex functions and sets with proximal operators: the building blocks for `f`, `g`, `A` and `X`."""

from fbhf_jax.prox._calculus import Distance, MoreauEnvelope, Separable
from fbhf_jax.prox._custom import Custom
from fbhf_jax.prox._function import Function
from fbhf_jax.prox._penalties import L1, L2, ElasticNet, GroupL2, SquaredL2, Zero
from fbhf_jax.prox._sets import Box, Equal, L2Ball, NonNegative, SecondOrderCone

__all__ = [
    "L1",
    "L2",
    "Box",
    "Custom",
    "Distance",
    "ElasticNet",
    "Equal",
    "Function",
    "GroupL2",
    "L2Ball",
    "MoreauEnvelope",
    "NonNegative",
    "SecondOrderCone",
    "Separable",
    "SquaredL2",
    "Zero",
]
