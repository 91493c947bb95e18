"""The paper's problem without JAX: its optimum, a gradient through it, and the check that judges every answer."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from fbhf_jax.experiment import Instance

ALPHA = 0.05
SCALE = 9.0


def objective(instance: Instance, x: np.ndarray, alpha: float = ALPHA) -> float:
    return alpha * np.abs(instance.M @ x).sum() + np.sum((instance.A @ x - instance.z) ** 2) / 2


def constraints(instance: Instance, x: np.ndarray) -> np.ndarray:
    x = np.maximum(x, 0)
    return xlogy(x, x / SCALE) - x - instance.r


def violation(instance: Instance, x: np.ndarray) -> float:
    return np.concatenate([constraints(instance, x), instance.lower - x, x - instance.upper, [0]]).max()


def upper_root(instance: Instance) -> np.ndarray:
    """By bisection. Each constraint is an interval, so cutting the box here leaves an equivalent QP."""
    low, high = np.full_like(instance.r, SCALE), instance.upper
    for _ in range(60):
        middle = (low + high) / 2
        inside = constraints(instance, middle) <= 0
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return low


def quadratic_program(instance: Instance, alpha: float = ALPHA) -> dict[str, np.ndarray]:
    """The equivalent QP in x and t ≥ |Mx|, under PIQP's names."""
    A, M = instance.A, instance.M
    rows = len(M)
    free, identity = np.full(rows, np.inf), np.eye(rows)
    return {
        "P": np.asfortranarray(np.pad(A.T @ A, (0, rows))),
        "c": np.concatenate([-instance.z @ A, np.full(rows, alpha)]),
        "G": np.asfortranarray(np.block([[M, -identity], [-M, -identity]])),
        "h_u": np.zeros(2 * rows),
        "x_l": np.concatenate([instance.lower, -free]),
        "x_u": np.concatenate([upper_root(instance), free]),
    }


def minimizer(instance: Instance, alpha: float = ALPHA) -> np.ndarray:
    """PIQP's solution of the equivalent QP."""
    import piqp

    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-13
    solver.setup(**quadratic_program(instance, alpha))
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise RuntimeError(f"The reference solve failed: {status}")
    return np.array(solver.result.x[: len(instance.z)])


def gradient_in_z(instance: Instance, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The gradient of a loss with this slope at the minimiser x, from the KKT system of x's active set."""
    free = np.minimum(x - instance.lower, upper_root(instance) - x) > 1e-6
    A, kinks = instance.A[:, free], instance.M[np.abs(instance.M @ x) < 1e-6][:, free]
    system = np.block([[A.T @ A, kinks.T], [kinks, np.zeros((len(kinks), len(kinks)))]])
    return A @ np.linalg.lstsq(system, np.pad(slope[free], (0, len(kinks))))[0][: free.sum()]


class Errors(NamedTuple):
    objective: float  # relative to max(1, |optimum|)
    violation: float  # absolute, over the box and the constraints

    def within(self, accuracy: float) -> bool:
        return self.objective <= accuracy and self.violation <= accuracy


def judge(instance: Instance, x: np.ndarray, best: np.ndarray, alpha: float = ALPHA) -> Errors:
    """The errors of x, given the minimiser."""
    x, optimum = np.asarray(x), objective(instance, best, alpha)
    return Errors(abs(objective(instance, x, alpha) - optimum) / max(1, abs(optimum)), violation(instance, x))


def worst(errors: list[Errors]) -> Errors:
    return Errors(*np.max(errors, axis=0))
