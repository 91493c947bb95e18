"""The published methods, with the steps that their theorems prescribe.

`FourOperator`: Briceño-Arias and Roldán (arXiv 2205.06860). `FBHF`: Briceño-Arias and Davis (2018). `Tseng`: Tseng
(2000). Each moves one more term into the line search than the one before.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._arrays import is_traced
from fbhf_jax._linalg.parts import where
from fbhf_jax._linalg.vectors import epsilon as rounding_unit
from fbhf_jax._linalg.vectors import tally
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._problem.traits import BETA, LIPSCHITZ
from fbhf_jax._splitting.constants import estimate_slope
from fbhf_jax._splitting.line_search import Search
from fbhf_jax._splitting.method import Evidence, Method, Move, Resume, positive_scalar
from fbhf_jax._splitting.secants import Anchor
from fbhf_jax._struct import Struct, static
from fbhf_jax._xla.control import select

_MARGIN = 1.01  # estimates approach 1/β and L from below
_REFUTED = 1.05  # how far two iterates must exceed a given constant before it is called wrong
_APART = 1 / 3  # and the power of the rounding unit by which they must differ, since large numbers may cancel in a term


class _State(Struct):
    curvature: Array  # 1/β, and 0 without B1
    L: Array
    free_step: Array  # the first trial where no constant bounds it
    retreat: Array  # the share of the last step to take after one that ended where a term is not finite


class _Rule(NamedTuple):
    rho: Any
    sigma: Any
    theta: Any
    room: Any  # θ must stay below this


class _Theorem(Method):
    """γ is the largest of ρσ, ρσ², … with γ‖Sz − Sx‖ ≤ θ‖z − x‖, where S sums the searched terms."""

    _searched: ClassVar[tuple[Role, ...]]

    def __post_init__(self) -> None:
        for name, value in self._parameters().items():
            self._set(**{name: positive_scalar(value, name, np.inf if name == "initial_step" else 1)})
        self._check_theta(None)

    def _parameters(self) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(self) if not field.metadata]  # type: ignore[arg-type]
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _check_theta(self, room: Any) -> None:
        given = self._parameters()
        if "theta" in given and not is_traced((given, room)):
            room = np.sqrt(1 - given.get("epsilon", 0)) if room is None else room
            if not given["theta"] < room:
                raise ValueError(
                    f"`theta` must be below √(1 − epsilon) − L·ρ·sigma, which is at most {float(room):.3g} here. "
                    "Lower `theta`, `epsilon` or `sigma`, or leave `theta` out."
                )

    def _bounded(self, problem: Inclusion, role: Role) -> bool:
        """Whether the role's constant bounds the step."""
        return problem.has(role) and role not in self._searched

    def _rule(self, problem: Inclusion, curvature: Any, L: Any) -> _Rule:
        given, curvature, L = self._parameters(), jnp.asarray(curvature), jnp.asarray(L)
        searches = any(problem.has(role) for role in self._searched)
        # This ε makes the two bounds in ρ equal, and so gives the longest constant step.
        best = jnp.where(curvature > 0, 2 * curvature / (curvature + jnp.sqrt(curvature**2 + 16 * L**2)), 0)
        epsilon = given.get("epsilon", 0.8 * best if searches else best)
        sigma = given.get("sigma", 0.7 if searches else 0.99)
        if self._is_published():
            epsilon = jnp.where(L > 0, best, epsilon)
        rho = jnp.minimum(
            jnp.where(curvature > 0, 2 * epsilon / curvature, jnp.inf),
            jnp.where(L > 0, jnp.sqrt(1 - epsilon) / L, jnp.inf),
        )
        room = jnp.sqrt(1 - epsilon) - jnp.where(L > 0, L * rho * sigma, 0)
        return _Rule(rho, sigma, given.get("theta", 0.999 * room if self._is_published() else 0.95 * room), room)

    def _is_published(self) -> bool:
        return False

    def _given(self, problem: Inclusion) -> list[Any]:
        """1/β and L: 0 where they play no part, and None where they must be estimated."""
        curvature = None if problem.beta is None else 1 / problem.beta
        constants = {Role.B1: curvature, Role.B2: problem.L}
        return [constant if self._bounded(problem, role) else 0.0 for role, constant in constants.items()]

    def _check(self, problem: Inclusion) -> None:
        constants = self._given(problem)
        if "theta" in self._parameters() and all(constant is not None for constant in constants):
            with jax.ensure_compile_time_eval():
                self._check_theta(self._rule(problem, *constants).room)

    def _init(self, problem: Inclusion, start: Resume) -> tuple[_State, Array, Array]:
        constants, evaluations = [], jnp.zeros(len(Role), jnp.int32)
        for role, constant in zip((Role.B1, Role.B2), self._given(problem), strict=True):
            if constant is None:
                estimate, calls = estimate_slope(problem, role, start.z)
                constant, evaluations = _MARGIN * estimate, evaluations + calls * problem.cost([role])
            constants.append(jnp.asarray(constant, start.z.dtype))
        one = jnp.ones((), start.z.dtype)
        state = _State(constants[0], constants[1], one, one)
        rule = self._rule(problem, *constants)
        legal = jnp.bool_(True)
        for name, value in self._parameters().items():
            legal &= (value > 0) & (value < {"initial_step": jnp.inf, "theta": rule.room}.get(name, 1))
        return state, legal, evaluations

    def _search(self, problem: Inclusion, state: _State) -> Search:
        rho, sigma, theta, _ = self._rule(problem, state.curvature, state.L)
        free = self._parameters().get("initial_step", state.free_step)
        first = jnp.where(jnp.isfinite(rho), rho * sigma, free)
        # The search gives up once γ has shrunk by the square of the rounding unit.
        limit = jnp.minimum(jnp.log(rounding_unit(state.L) ** 2) / jnp.log(sigma), 1e5).astype(jnp.int32) + 1
        return Search(self._searched, first, sigma, limit, lambda gamma, k: gamma * k <= theta)

    def _follow(self, problem: Inclusion, state: _State, anchor: Anchor, new: Anchor, seen: Evidence) -> Move:
        refuted, sound = jnp.int32(0), seen.sound
        updated = state._replace(free_step=jnp.minimum(2 * new.gamma, 1 / rounding_unit(new.z) ** 2))
        for role, name, given, code in (
            (Role.B1, "curvature", problem.beta, BETA),
            (Role.B2, "L", problem.L, LIPSCHITZ),
        ):
            found, used = getattr(seen.secants, name), getattr(state, name)
            if self._bounded(problem, role) and given is None:
                updated = updated._replace(**{name: jnp.where(found > used, _MARGIN * found, used)})
            elif self._bounded(problem, role):
                refuted = jnp.where(sound & (found > _REFUTED * used) & _lie_apart(anchor, new), code, refuted)
        # Where a domain is open, a step can end on its edge. Pull that point back towards the last good one.
        state = select(
            sound, updated._replace(retreat=jnp.ones_like(state.retreat)), state._replace(retreat=state.retreat / 2)
        )
        z = where(sound, new.next, anchor.z + state.retreat * (anchor.next - anchor.z))
        return Move(state, sound, z, refuted)


def _lie_apart(anchor: Anchor, new: Anchor) -> Array:
    *moves, size = tally(maxima=[abs(new.z - anchor.z), abs(new.next - new.z), abs(new.z)])
    return jnp.minimum(*moves) >= rounding_unit(new.z) ** _APART * (1 + size)


class FourOperator(_Theorem):
    """The four-operator splitting, iterate for iterate: B1 once, B2 twice, and only B3 inside the search.

    With ρ = min(2βε, √(1 − ε)/L), γ is the largest of ρσ, ρσ², … with γ‖B3 z − B3 x‖ ≤ θ‖z − x‖. Without B3 the step is
    the constant ρσ, and without B2 as well the method is forward-backward.

    Args:
        epsilon: ε in (0, 1). By default the value that maximises ρ, or 0.8 of it to leave room for a search.
        sigma: σ in (0, 1). By default 0.7, or 0.99 when nothing is searched.
        theta: θ in (0, √(1 − ε) − Lρσ). By default 0.95 of that bound.
        initial_step: The first trial of each search when neither β nor L bounds it. By default twice the last step.
    """

    epsilon: float | None = None
    sigma: float | None = None
    theta: float | None = None
    initial_step: float | None = None
    _published: bool = static(default=False, init=False, repr=False)

    _searched = (Role.B3,)

    @classmethod
    def published(cls) -> "FourOperator":
        """The constants of the paper's experiment: the ε that maximises ρ, σ = 0.99, and θ just inside its bound."""
        return cls(sigma=0.99)._replace(_published=True)

    def _is_published(self) -> bool:
        return self._published


class FBHF(_Theorem):
    """Forward-backward-half-forward splitting: `FourOperator` with B2 inside the search, so that ρ = 2βε.

    The arguments are those of `FourOperator`, with θ in (0, √(1 − ε)).
    """

    epsilon: float | None = None
    sigma: float | None = None
    theta: float | None = None
    initial_step: float | None = None

    _searched = (Role.B2, Role.B3)

    @classmethod
    def published(cls) -> "FBHF":
        """The constants of the paper's experiment: ε = 0.8, σ = 0.99 and θ = √(1 − ε)/2."""
        return cls(epsilon=0.8, sigma=0.99, theta=0.2**0.5 / 2)


class Tseng(_Theorem):
    """Tseng's forward-backward-forward splitting: every term is inside the search, and no constant is needed.

    The arguments are those of `FourOperator`, with θ in (0, 1).
    """

    sigma: float | None = None
    theta: float | None = None
    initial_step: float | None = None

    _searched = (Role.B1, Role.B2, Role.B3)
