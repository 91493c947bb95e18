"""What can be learnt about an operator's Jacobian from a few products with it."""

import itertools
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._linalg import parts
from fbhf_jax._linalg.parts import Parts, Vector, computed_once, isfinite, spread, sqrt, where, zeros_like
from fbhf_jax._linalg.vectors import array_module, epsilon, largest, noise, noise_like, ratio
from fbhf_jax._problem.inclusion import Inclusion, Role
from fbhf_jax._xla import jaxprs
from fbhf_jax._xla.jaxprs import primitives

Map = Callable[[Array], Array]

_TURNS = 251
_TYPICAL = 0.5  # the root mean square of a direction's entries


def is_differentiable(problem: Inclusion, z: Vector) -> bool:
    """Whether forward mode passes through the resolvent and the terms. Callbacks stop it."""

    def both(w: Vector) -> Vector:
        return problem.B(problem.resolvent(w, jnp.ones((), z.dtype)))

    try:
        program = jax.make_jaxpr(lambda z: jax.jvp(both, (z,), (z,)))(z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # A `custom_vjp` rule that staging could not transpose traces in forward mode, and fails only when it is compiled.
    return not any(eqn.primitive is primitives.custom_lin_p for eqn in jaxprs.equations(program))


def products(problem: Inclusion, operator: Callable[[Vector], Any], z: Vector, *directions: Vector) -> list[Any]:
    """The operator's Jacobian at z times each of the directions, or times each of their rows if they are matrices.

    Without derivatives, differences between points of X stand in for the products.
    """
    here = None if problem.differentiable else operator(z)

    def product(d: Vector) -> Any:
        if problem.differentiable:
            return jax.jvp(operator, (z,), (spread(d, z),))[1]
        shift = epsilon(z) ** 0.4 * (1 + largest(z))
        there = operator(problem.project(z + shift * ratio(d, largest(d))))
        return jax.tree.map(lambda a, b: (b - a) / shift * largest(d), here, there)

    if isinstance(z, Parts) or directions[0].ndim == 1:
        return list(map(product, directions))
    rows = jnp.concatenate(directions)
    images = jax.vmap(product, 1)(rows.T) if problem.differentiable else jax.lax.map(product, rows)
    ends = itertools.pairwise(itertools.accumulate(map(len, directions), initial=0))
    return [jax.tree.map(itemgetter(slice(*pair)), images) for pair in ends]


def by_side(problem: Inclusion, z: Vector, xi: Vector) -> tuple[Vector, Vector]:
    """The products of B′ with the primal and with the dual part of some directions.

    B1 joins primal entries alone, and B2 the two sides, so only B3 has to see the parts one at a time.
    """
    primal = problem.is_primal
    if problem.primal == z.size:
        return products(problem, problem.B, z, xi)[0], zeros_like(xi)

    def images(role: Role, *directions: Vector) -> list[Vector]:
        return products(problem, lambda z: problem.B(z, [role]), z, *directions)

    [B1], [B2], B3 = images(Role.B1, xi), images(Role.B2, xi), images(Role.B3, xi * primal, xi * ~primal)
    return where(primal, B1, B2) + B3[0], where(primal, B2, 0) + B3[1]


def directions(z: Vector, turn: Array | None = None) -> Array:
    """Four rows ξₖ with Σₖ ξₖξₖᵀ equal to the identity on average, and exactly so on the diagonal.

    They are the coordinates of random points on a sphere. Unlike random signs, these seldom come close to cancelling
    in a row such as (1, −1). Where the identity has no more rows, it is used instead. Each `turn` gives other rows.
    """
    if z.size <= 4:
        return jnp.asarray(np.eye(4, z.size, dtype=z.dtype))
    rows = noise((4, z.size + _TURNS), z.dtype)
    rows /= array_module(rows.shape[1]).sqrt(sum(row**2 for row in rows))
    if turn is None:
        return rows[:, : z.size]
    return jax.lax.dynamic_slice_in_dim(
        rows, jax.lax.rem(turn, jnp.int32(_TURNS)), z.size, 1, allow_negative_indices=False
    )


def take_turns(problem: Inclusion) -> bool:
    """Whether probes are made one at a time, to save memory. Side by side, they read a matrix only once."""
    return problem.is_long


def estimate_norms(
    problem: Inclusion, images: Callable[[Array], Any], z: Vector, turn: Array | None = None, sums: bool = False
) -> list[Array]:
    """The `row_norms` of the linear maps whose `images` of a direction, or of some rows of them, are given.

    Probes that take turns can count the rows' `sums` too, by a fifth direction whose entries are all alike.
    """
    if not take_turns(problem):
        return list(map(row_norms, images(directions(z, turn))))

    start = jnp.uint32(0 if turn is None else turn % _TURNS)
    lengths = sum(noise_like(z, start + row * (z.size + _TURNS)) ** 2 for row in range(4))
    shrink = parts.astype(sqrt(lengths) / lengths, jnp.bfloat16)  # XLA's reciprocal root is far slower in float64

    def add(k: Array, squares: list[Array]) -> list[Array]:
        xi = noise_like(z, start + k.astype(jnp.uint32) * (z.size + _TURNS)) * parts.widened(shrink, z.dtype, k < 4)
        xi = computed_once(where(k < 4, xi, _TYPICAL) if sums else xi)
        return [square + image**2 for square, image in zip(squares, images(xi), strict=True)]

    blank = [spread(0, z) for _ in jax.eval_shape(images, z)]
    totals = jax.lax.fori_loop(jnp.int32(0), jnp.int32(4 + sums), add, blank)
    return [computed_once(_finite_root(squares)) for squares in totals]


def row_norms(images: Array) -> Array:
    """From J·diag(w) times the four `directions`, estimates of its row norms. 0 where they are not finite."""
    return _finite_root(sum(image**2 for image in jnp.unstack(images)))


def _finite_root(squares: Any) -> Array:
    return where(isfinite(squares), sqrt(squares), 0)
