"""Derivatives of a solution in the problem's data."""

from fbhf_jax._derivatives.implicit import attach, smoothed
from fbhf_jax._derivatives.sensitivity import Ending, uses_proposer

__all__ = ["Ending", "attach", "smoothed", "uses_proposer"]
