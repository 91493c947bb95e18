"""The paper's problem, on normal or planted data.

Minimise 0.05‖Mx‖₁ + ‖Ax − z‖²/2 over a box, subject to xᵢ(ln(xᵢ/9) − 1) ≤ rᵢ.
"""

import numpy as np

from benchmarks import reference
from fbhf_jax import experiment

draw, solve, objective, violation = experiment.draw, experiment.solve, reference.objective, reference.violation


def lower_bound(data, x, u, v):
    """Linearise the Lagrangian at x, and minimise it over the box that the constraints amount to."""
    u, residual = np.clip(u, -reference.ALPHA, reference.ALPHA), data.A @ x - data.z
    slope = residual @ data.A + u @ data.M
    corner = np.where(slope > 0, data.lower, reference.upper_root(data))
    return residual @ residual / 2 + u @ data.M @ x + slope @ (corner - x)
