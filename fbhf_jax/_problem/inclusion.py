"""What every solver builds and every method solves: 0 ∈ Az + B1 z + B2 z + B3 z, with z in X."""

import contextlib
import dataclasses
import enum
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from fbhf_jax._linalg.parts import Parts, Vector, clip, computed_once, spread, where, zeros_like
from fbhf_jax._linalg.vectors import InParts, Layout, epsilon, noise_like, total
from fbhf_jax._problem.mixed import Basis, Mixed, may_pay
from fbhf_jax._problem.traits import Trait
from fbhf_jax._struct import PyTree, Struct, static

_LONG = 2**15  # entries of z
_PER_PART = 7000  # entries, times the square of the number of parts, since each part adds seconds of compilation


class Role(enum.IntEnum):
    """What the iteration may assume of a term."""

    B1 = 0  # cocoercive
    B2 = 1  # monotone and Lipschitz
    B3 = 2  # monotone and continuous


class Term(NamedTuple):
    """One single-valued operator, under the name by which the user passed it."""

    name: str
    role: Role
    apply: Callable[[Vector], Vector]
    is_skew: bool = False  # and so monotone by construction, whatever rounding suggests


Values = tuple[Vector, ...]
"""The value of each term at one point."""


class Peaks(Struct):
    """What a solve has learnt of the problem's scale, for a solution at which the usual sizes vanish."""

    terms: Array  # the largest size of the primal block of the residual so far
    extent: Array  # the largest primal entry so far
    eased: Array  # 1 once the solve has come to rest on rounding errors, which the residual then allows for; else 0


def slope_of(value: Callable[[Array], Array], functions: Sequence[Any], z: Vector) -> Vector:
    """The gradient of a value that is made of these `prox` functions, or NaN if a user's function has none."""
    if all(function._is_set for function in functions):
        return zeros_like(z)
    if all(function._has_value for function in functions):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            return jax.grad(value)(z)
    return spread(jnp.nan, z)


def sharpened(function: Any, x: PyTree, force: PyTree, a: PyTree, rounding: PyTree, long: PyTree) -> list[PyTree]:
    """A subgradient at x and a bound on its rounding, which for a separable function may be better than those given.

    Where even a `long` step of the force leaves an entry in place, the function balances that force exactly.
    """
    if not function.separable:
        return [a, rounding]
    if not function._is_set and jax.tree.leaves(x)[0].dtype == jnp.float32:
        a, rounding = _by_derivative(function, x, a, rounding, long)
    moved = function.prox(jax.tree.map(lambda x, force, step: x - step * force, x, force, long), long)

    def bound(x: Array, moved: Array, a: Array, rounding: Array, step: Array) -> Array:
        return jnp.where(
            function._is_set & (a == 0) & (moved != x),
            0,
            jnp.where(moved == x, epsilon(x) * jnp.abs(x) / step, rounding),
        )

    balanced = jax.tree.map(lambda x, moved, force, a: jnp.where(moved == x, -force, a), x, moved, force, a)
    return [balanced, jax.tree.map(bound, x, moved, a, rounding, long)]


def _by_derivative(function: Any, x: PyTree, a: PyTree, rounding: PyTree, long: PyTree) -> list[PyTree]:
    """A short step shows a subgradient to few digits of float32. The derivative has them all, where it is one.

    At the end of the domain it need not be, and a long step with it would then not return to x.
    """
    slope = slope_of(function._finite_value, [function], x)
    w = jax.tree.map(lambda x, slope, step: x + step * slope, x, slope, long)

    def agrees(x: Array, w: Array, back: Array, slope: Array, a: Array, rounding: Array) -> Array:
        return (abs(back - x) <= 4 * epsilon(x) * (abs(x) + abs(w))) & (abs(slope - a) <= 4 * rounding)

    exact = jax.tree.map(agrees, x, w, function.prox(w, long), slope, a, rounding)
    return [jax.tree.map(jnp.where, exact, *pair) for pair in ((slope, a), (optax.tree.zeros_like(a), rounding))]


class Composite(NamedTuple):
    """The terms of `minimize` or `solve_vi`, for a method that uses more of them than their resolvents and values."""

    f: Any
    g: list[Any]
    M: list[Any]
    h: Any
    F: Any
    e: Any


class Inclusion(Struct):
    """A monotone inclusion on vectors. The first `primal` entries are the user's variable, the rest multipliers.

    `beta` and `L` are None when unknown.
    """

    beta: Array | None
    L: Array | None
    layout: Layout = static()
    differentiable: bool = static(default=True, kw_only=True)
    bare: bool = static(default=False, kw_only=True)  # whether guards are left to a later step, which is judged
    strict: bool = static(default=False, kw_only=True)  # whether X is the paper's even where a larger one costs less
    affine: bool = static(default=False, kw_only=True)  # whether B is known to be
    mixed: dict[str, Mixed] = dataclasses.field(default_factory=dict, kw_only=True)  # stand-ins, by the term's name
    basis: Basis | None = dataclasses.field(default=None, kw_only=True)  # without one, the stand-ins are not used

    @property
    def terms(self) -> tuple[Term, ...]:
        raise NotImplementedError

    @property
    def names(self) -> tuple[str, ...]:
        """What messages call each term, then L, then the resolvent."""
        raise NotImplementedError

    @property
    def traits(self) -> Trait:
        """What messages take into account."""
        return Trait(Trait.HAS_FLOAT64 * (jnp.result_type(float) == jnp.float64))

    def resolvent(self, w: Vector, steps: Vector) -> Vector:
        """(Id + diag(steps)·A)⁻¹ w, for a scalar step or a pooled vector of steps."""
        raise NotImplementedError

    def project(self, z: Vector) -> Vector:
        """The projection on X."""
        raise NotImplementedError

    def confine(self, z: Vector) -> Vector:
        """The projection on X, or for less on a larger set on which the terms are still monotone."""
        return self.project(z)

    def pool(self, values: Vector) -> Vector:
        """Replace the values by their mean on each block for which the resolvent or X needs one step."""
        raise NotImplementedError

    def alone(self, like: Vector) -> Vector:
        """The mask of the entries that may have a step of their own."""
        return self.pool(xi := noise_like(like)) == xi

    def valid(self) -> Array:
        """Whether the data are legal, for values that were traced when the solver saw them."""
        return jnp.asarray(self.beta is None or self.beta > 0) & (self.L is None or self.L >= 0)

    def appraise(self, z: Vector, values: Values, a: Vector) -> tuple[Array | None, Vector, Array]:
        """The objective, each constraint's violation, and any error in the objective that ⟨a + Bz, z⟩ misses."""
        raise NotImplementedError

    def force(self, z: Vector) -> Vector:
        """What acts on the variable at z, apart from the constraints. It is NaN where that is not known."""
        raise NotImplementedError

    @property
    def force_roles(self) -> Collection[Role]:
        """Those that `force` evaluates."""
        return tuple(Role)

    def pack(self, x: PyTree) -> Vector:
        """The vector that holds the user's x, and zeros for any multipliers."""
        raise NotImplementedError

    def unpack(self, z: Vector) -> tuple[PyTree, PyTree, PyTree]:
        """The user's x, u and v."""
        raise NotImplementedError

    @property
    def primal(self) -> int:
        return self.layout.size

    @property
    def symmetric(self) -> bool:
        """Whether B is the saddle operator of a function, so that B′ is symmetric once its dual rows are negated."""
        return False

    @property
    def composite(self) -> Composite | None:
        return None

    def value(self, z: Vector) -> Array | None:
        """The objective, if there is one."""
        return None

    @property
    def confined(self) -> bool:
        """Whether the terms may be used at points of X only."""
        return False

    @property
    def has_edges(self) -> bool:
        """Whether B1 may not be finite on the boundary of X. The entries at fault are then infinite."""
        return False

    @property
    def has_matrix(self) -> bool:
        """Whether it holds an array beside whose products the work on vectors is small."""
        return any(jnp.size(leaf) > 4 * self.layout.size for leaf in jax.tree.leaves(self))

    @property
    def is_long(self) -> bool:
        """Whether passes over its vectors take so long that a program which makes fewer repays its compilation."""
        return self.layout.size >= _LONG and not self.has_matrix

    @property
    def suits_parts(self) -> bool:
        layout = self.layout
        return self.is_long and layout.mesh is None and layout.size >= _PER_PART * len(layout.shapes) ** 2

    @property
    def is_primal(self) -> Vector:
        return self.layout.between(0, self.primal)

    def primal_part(self, value: Vector, like: Vector) -> Vector:
        """A scalar or a vector as a loop's state, with 0 in the dual entries, which `Parts` then do not store."""
        return where(self.is_primal, spread(value, like), 0)

    @property
    def blocks(self) -> list[tuple[int, int]]:
        """The ranges of entries that share their units. The first is the primal one."""
        return [(0, self.primal)]

    def sharpen(self, z: Vector, values: Values, a: Vector, rounding: Vector, long: Vector) -> tuple[Vector, Vector]:
        """A better element of Az and bound on its rounding, where A is known well enough. `long` is a huge step."""
        raise NotImplementedError

    def lagrangian(self, z: Vector, a: Vector, steps: Vector) -> Array | None:
        """A function of the data whose derivative is the optimal value's, at a solution z with a = −Bz."""
        return None

    def has(self, role: Role) -> bool:
        return any(term.role == role for term in self.terms)

    def in_parts(self) -> Self:
        """The problem on `Parts`."""
        return self._replace(layout=InParts(**vars(self.layout)))

    def in_mixed_precision(self, z: Vector) -> Self:
        """The problem with a cheaper stand-in for each term that has large products."""
        if self.layout.mesh is not None or isinstance(z, Parts) or not may_pay(self):
            return self
        return self._replace(mixed={term.name: mixed for term in self.terms if (mixed := Mixed.of(term.apply, z))})

    def near(self, basis: Basis | None) -> Self:
        """The problem with rough values about the basis, or with exact ones for None."""
        return self._replace(basis=basis)

    def _value(self, term: Term, z: Vector) -> Vector:
        if self.basis is None or term.name not in self.mixed:
            return term.apply(z)
        return self.mixed[term.name].roughly(z, self.basis.notes[term.name], self.basis.unsafe)

    def rounding_radius(self, z: Vector) -> Vector:
        """A change in z that matters as much as the rounding of the terms there."""
        return 4 * epsilon(z) * abs(z) + (0 if self.basis is None else self.basis.rounding_radius(z))

    def distance(self, z: Vector, x: Vector) -> Vector:
        """|z − x|, padded so that noise in a term does not look like a steep slope."""
        return abs(z - x) + self.rounding_radius(z)

    def _kept(self, term: Term, z: Vector) -> Vector:
        """A bare step reads each value once or twice, so XLA may work it out where it is used."""
        return self._value(term, z) if self.bare else computed_once(self._value(term, z))

    def evaluate(self, z: Vector) -> Values:
        return tuple(self._kept(term, z) for term in self.terms)

    def reevaluate(self, z: Vector, roles: Collection[Role], others: Values) -> Values:
        """Evaluate the terms that have the given roles, and keep `others` for the rest."""
        pairs = zip(self.terms, others, strict=True)
        return tuple(self._kept(term, z) if term.role in roles else other for term, other in pairs)

    def correct(self, z: Vector, stale: Collection[Role], values: Values) -> tuple[Values, Basis | None, Array]:
        """Exact values at z in place of stale and rough ones, a basis there, and the evaluations made."""
        exact = {name: mixed.exactly(z) for name, mixed in self.mixed.items()}
        values = tuple(
            exact[term.name][0] if term.name in exact else term.apply(z) if term.role in stale else value
            for term, value in zip(self.terms, values, strict=True)
        )
        roles = [*stale, *(term.role for term in self.terms if term.name in exact)]
        basis = Basis.of(z, {name: notes for name, (_, notes) in exact.items()}, self.basis) if exact else None
        return values, basis, self.cost(roles)

    def B(self, z: Vector, roles: Collection[Role] = tuple(Role)) -> Vector:
        """The sum of the terms that have the given roles."""
        return total((self._value(term, z) for term in self.terms if term.role in roles), z)

    def pick(self, values: Values, roles: Collection[Role]) -> Values:
        """The values of the terms that have the given roles."""
        return tuple(value for term, value in zip(self.terms, values, strict=True) if term.role in roles)

    def change(self, first: Values, second: Values, roles: Collection[Role], like: Vector) -> Vector:
        """The difference between two evaluations, summed over the terms that have the given roles."""
        return total(map(operator.sub, self.pick(first, roles), self.pick(second, roles)), like)

    def true_change(self, first: Values, second: Values, roles: Collection[Role], like: Vector) -> Vector:
        """`change`, less what rounding the values could explain, as in a constraint with a huge slack."""
        change = self.change(first, second, roles, like)
        noise = 4 * epsilon(like) * total(map(abs, self.pick(first, roles)), like)
        return change - clip(change, -noise, noise)

    def cost(self, roles: Collection[Role] = tuple(Role)) -> Array:
        """What one evaluation of the given roles adds to the counts of B1, B2 and B3."""
        return jnp.array([role in roles and self.has(role) for role in Role], jnp.int32)
