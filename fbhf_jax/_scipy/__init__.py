"""The solver as a custom method of `scipy.optimize.minimize`."""

from fbhf_jax._scipy.method import scipy_method

__all__ = ["scipy_method"]
