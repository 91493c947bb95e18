"""Linear operators: matrices, functions and built-in maps behind one interface."""

from fbhf_jax.linear._norm import norm
from fbhf_jax.linear._operator import Operator

__all__ = ["Operator", "norm"]
