"""Linear operators: matrices, functions and built-in maps behind one interface."""

from fbhf_jax.linear._convolution import Convolution
from fbhf_jax.linear._diagonal import Diagonal, Mask
from fbhf_jax.linear._gradient import Gradient
from fbhf_jax.linear._norm import norm
from fbhf_jax.linear._operator import Operator

__all__ = ["Convolution", "Diagonal", "Gradient", "Mask", "Operator", "norm"]
