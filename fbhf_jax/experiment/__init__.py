"""The experiment of Briceño-Arias and Roldán (arXiv 2205.06860, section 5): its instances, and a runner."""

from fbhf_jax.experiment._problem import Instance, draw, solve
from fbhf_jax.experiment._runner import Row, run

__all__ = ["Instance", "Row", "draw", "run", "solve"]
