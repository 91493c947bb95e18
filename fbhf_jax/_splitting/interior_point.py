"""The method that always begins with Newton's steps."""

from fbhf_jax._splitting.method import Method


class InteriorPoint(Method):
    """The interior-point method from the start, whatever the problem's size. No acceleration is compiled.

    A four-operator step certifies the answer, and plain steps take over if Newton's method fails. A problem whose
    blocks or size it cannot take gets an error that says why. `Adaptive` takes any, and begins small ones this way.
    """
