"""What the driver and the derivatives ask of a second-order phase."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._struct import Struct, static

Equation = Callable[[Callable[[Array], Array]], Array]
"""Solves a linear system, given an approximate inverse of A′ + B′."""


class Origin(NamedTuple):
    """Where the phase takes over: a point z at which B is finite, and the step from it, with the sizes Γ = γD."""

    z: Array
    Bz: Array
    w: Array  # the resolvent's input
    x: Array  # and its output
    gamma: Array
    steps: Array
    iterations: Array
    tol: Array
    limit: Array  # on the iterations
    residual: Array  # the certified one of the last point
    worth: Array  # the size of the objective there, and at least 1. It is infinite before any step, or if there is none
    warm: Array  # whether z solves a problem like this one
    resumes: Array  # whether the last proposal has just been refused, and was `resumable`

    @classmethod
    def at_solution(cls, z: Array, Bz: Array, steps: Array, tol: Array) -> "Origin":
        one, no = jnp.ones_like(tol), jnp.bool_(False)
        return cls(
            z, Bz, z - steps * Bz, z, one, steps, jnp.int32(1), tol, jnp.int32(2**30), one, jnp.inf * one, no, no
        )


class Proposal(NamedTuple):
    """A point of X that may be much closer to a solution than the origin, a γ that suits it, and what it cost."""

    z: Array
    gamma: Array
    balance: Array  # the factor by which the dual steps should grow there, and the primal ones shrink
    far: Array  # a point of X that shows where a problem without a solution runs off to
    extent: Array  # the largest entry of the variable near the origin, as a yardstick for a solution that is 0
    evaluations: Array  # of B1, B2 and B3
    factorizations: Array
    resumable: Array  # whether the proposer can do better at once, should the point be refused
    # 0, unless the point is final: rounding stops the proposer near a solution, and steps seldom get further. The solve
    # then ends once so many of them have not halved its residual.
    patience: Array

    @classmethod
    def blank(cls, problem: Inclusion, origin: Origin) -> "Proposal":
        return cls(
            origin.x,
            origin.gamma,
            jnp.ones_like(origin.gamma),
            origin.x,
            0 * origin.gamma,
            0 * problem.cost(),
            jnp.int32(0),
            jnp.bool_(False),
            jnp.int32(0),
        )


class Proposer(Struct):
    """A costly way to find a better point. Outside `jit` it is planned and compiled only once a method asks for it.

    Its state is a path, with the fields `going` and `best`. The second is the proposal.
    """

    cost: Any  # about how many steps take as long as one proposal
    first: bool = static(default=False, kw_only=True)  # whether it comes before any step
    affine: bool = static(default=False, kw_only=True)  # whether the problem is a linear system with cones
    reliable: bool = static(default=False, kw_only=True)  # and whether these are mere bounds
    semidefinite: bool = static(default=False, kw_only=True)  # whether there are cones of matrices
    knows_active_set: bool = static(default=False, kw_only=True)  # whether a solution shows which bounds hold
    costly: bool = static(default=False, kw_only=True)  # whether its start and a projection need large eigensystems
    light: bool = static(default=False, kw_only=True)  # whether a step takes less time than a call from Python
    tiny: bool = static(default=False, kw_only=True)  # and whether its vectors are too short for vector instructions
    preconditions: ClassVar[bool] = False

    def order(self, problem: Inclusion) -> int:
        """That of the largest dense matrix that it factorises."""
        return problem.layout.size

    @property
    def group(self) -> int:
        """How many members of a batch a CPU should solve side by side, if it comes `first`."""
        return 1

    def begin(self, problem: Inclusion, origin: Origin) -> Any:
        raise NotImplementedError

    def renew(self, problem: Inclusion, origin: Origin, path: Any) -> Any:
        """The path that follows one which has made its proposal."""
        return self.begin(problem, origin)

    def advance(self, problem: Inclusion, path: Any, steps: Array | None) -> Any:
        """Go on to the end, or pause after about as long as so many four-operator steps take."""
        raise NotImplementedError

    def solve_linearised(self, problem: Inclusion, origin: Origin, needed: Array, equation: Equation) -> Array:
        """If it is `needed`, solve a derivative's equation at the solution `origin`. Only if `preconditions`."""
        raise NotImplementedError


class Deferred(Proposer):
    """One whose plan was left unfinished, once that had shown it to `cost` at least so much."""
