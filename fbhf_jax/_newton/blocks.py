"""What each building block is made of: bounds, cones, linear rows and smooth costs.

A block is described either itself or through its conjugate, whichever is simpler: the piecewise linear-quadratic ones
are a box and a diagonal quadratic in one of the two (Aravkin, Burke and Pillonetto, 2013). A copy of the nodes on the
other side turns one description into the other.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax import prox
from fbhf_jax._linalg.jacobians import numbers
from fbhf_jax._linalg.vectors import Layout
from fbhf_jax._newton.model import Model, Place
from fbhf_jax._newton.nonsymmetric import Exponential, Power
from fbhf_jax._problem.inclusion import Composite, Inclusion
from fbhf_jax.prox._calculus import Scaled, Shifted, Tilted
from fbhf_jax.prox._formula import Conjugate

_ONE = 1.0  # the weight of a block that has none
Rule = Callable[[Model, Any, Place, Any], Any]


class Undescribed(Exception):
    """Only the prox of some block is known."""


def describe(problem: Inclusion, composite: Composite, z: Array, Bz: Array, steps: Array) -> Model:
    """The model of a problem, which starts from z."""
    model = Model()
    x, u, v = problem.layout.like
    for like, side in ((x, 1), *((part, -1) for part in (*u, v))):
        nodes = slice(model.size, model.size + Layout.of(like, z.dtype).size)
        model.add_nodes(like, side, z[nodes], -Bz[nodes], jnp.sqrt(steps[nodes]))
    variable, *images, multipliers = model.places
    model.bound(multipliers, lower=0.0)
    if composite.f is not None:
        _add(model, composite.f, variable, _ONE)
    for g, at in zip(composite.g, images, strict=True):
        _add_conjugate(model, g, at, _ONE)
    return model


def _add(model: Model, fn: Any, at: Place, c: Any) -> None:
    """Add c·fn to the cost of the place's side."""
    if not at.layout.size:
        return
    if type(fn) in _DIRECT:
        _DIRECT[type(fn)](model, fn, at, c)
    elif type(fn) in _CONJUGATE:
        _add_conjugate(model, fn, model.conjugate_nodes(at), c)
    else:
        raise Undescribed(type(fn).__name__)


def _add_conjugate(model: Model, fn: Any, at: Place, c: Any) -> None:
    """Add the conjugate of c·fn."""
    if type(fn) in _CONJUGATE and at.layout.size:
        _CONJUGATE[type(fn)](model, fn, at, c)
    else:
        _add(model, fn, model.conjugate_nodes(at), c)


def _groups(at: Place, axis: int | None, parameter: Any) -> list[tuple[Place, np.ndarray, Array]]:
    """Runs of nodes, each with a column for every slice along the axis, and the parameter of each slice."""
    if axis is None:
        return [(at, numbers((at.layout.size, 1)), jnp.reshape(parameter, 1))]
    like, found = at.layout.like, []
    values = jax.tree.leaves(jax.tree.map(lambda leaf, branch: jax.tree.map(lambda _: leaf, branch), parameter, like))
    for part, leaf, value in zip(at.parts(jax.tree.leaves(like)), jax.tree.leaves(like), values, strict=True):
        index = np.moveaxis(numbers(leaf.shape), axis, 0)
        if index.size:
            found.append((part, index.reshape(len(index), -1), jnp.broadcast_to(value, index.shape[1:]).ravel()))
    return found


def _simplex(model: Model, at: Place, total: Any, cap: Any = None, axis: int | None = None) -> None:
    model.bound(at, 0.0, cap)
    for part, _, totals in _groups(at, axis, total):

        def sums(w: Array, shapes: Any = part.layout.shapes) -> Array:
            return jnp.sum(w if axis is None else w.reshape(shapes[0]), axis).ravel()

        model.constrain(part, lambda w, sums=sums, totals=totals: sums(w) - totals, jnp.sqrt(sums(part.scale**2)))  # type: ignore[misc]


def _balls(model: Model, at: Place, radius: Any, axis: int | None = None) -> None:
    for part, groups, radii in _groups(at, axis, radius):
        model.add_cones(part, groups, radii)


def _l1_ball(model: Model, at: Place, radius: Any) -> None:
    """The argument is p − q, with p, q ≥ 0 and Σ(p + q) ≤ radius."""
    w, size, multipliers = at.value - at.shift, at.layout.size, model.conjugate_nodes(at)
    value, scale = jnp.maximum(jnp.concatenate([w, -w]), 0), jnp.tile(at.scale, 2)
    parts = model.add_nodes(value, at.side, value, 0.0, scale)
    model.link(parts, lambda pq: pq[size:] - pq[:size], multipliers)
    model.bound(parts, lower=0.0)
    model.constrain(parts, lambda pq: jnp.sum(pq) - radius, jnp.linalg.norm(scale), inequality=True)


def _smooth(lower: float | None = None) -> Rule:
    def rule(model: Model, fn: Any, at: Place, c: Any) -> None:
        model.bound(at, lower)
        model.add_cost(at, lambda w: c * fn._finite_value(at.layout.unflatten(w)), separable=fn.separable)

    return rule


def _row(model: Model, fn: Any, at: Place, c: Any) -> None:
    a = at.flat(fn.a)
    model.constrain(at, lambda w: jnp.sum(a * w) - fn.b, jnp.linalg.norm(a * at.scale), type(fn) is prox.HalfSpace)


def _affine(model: Model, fn: Any, at: Place, c: Any) -> None:
    model.constrain(at, lambda w: fn.A @ w - fn.b, jnp.linalg.norm(fn.A * at.scale, axis=1))


def _cone(sign: int) -> Rule:
    def rule(model: Model, fn: Any, at: Place, c: Any) -> None:
        for part, groups, _ in _groups(at, fn.axis, 0.0):
            model.add_cones(part, groups, None, sign)

    return rule


def _triples(polar: bool) -> Rule:
    def rule(model: Model, fn: Any, at: Place, c: Any) -> None:
        power = type(fn) is prox.PowerCone
        for part, groups, alpha in _groups(at, fn.axis, fn.alpha if power else 0.0):
            model.add_triples(part, groups, Power(alpha) if power else Exponential(), polar)

    return rule


def _elastic_net(model: Model, fn: Any, at: Place, c: Any) -> None:
    model.add_cost(at, lambda w: c * at.flat(fn.l2) * w**2 / 2)
    _absolute(model, at, c * at.flat(fn.l1))


def _absolute(model: Model, at: Place, weight: Array) -> None:
    model.bound(model.conjugate_nodes(at), -weight, weight)


def _separable(add: Rule) -> Rule:
    def rule(model: Model, fn: Any, at: Place, c: Any) -> None:
        for member, part in zip(fn._functions, at.parts(fn._cut(at.layout.like)), strict=True):
            add(model, member, part, c)

    return rule


def _tilt(add: Rule, model: Model, fn: Any, at: Place, c: Any, slope: Array) -> None:
    model.add_cost(at, lambda w: slope * w, linear=True)
    add(model, fn, at._replace(slope=at.slope - slope), c)


def _conjugate(model: Model, fn: Any, at: Place, c: Any) -> None:
    if c is _ONE:
        _add_conjugate(model, fn.fn, at, c)
    else:
        _add(model, fn.fn, model.conjugate_nodes(at, c), c)


def _biconjugate(model: Model, fn: Any, at: Place, c: Any) -> None:
    if c is _ONE:
        _add(model, fn.fn, at, c)
    else:
        _conjugate(model, fn, model.conjugate_nodes(at), c)


def _over(c: Any) -> Array:
    """1/c. With c = 0 the nodes have no room, and any number will do."""
    return 1 / jnp.where(c == 0, 1, c)


def _huber(model: Model, fn: Any, at: Place, c: Any) -> None:
    model.bound(at, -c * at.flat(fn.delta), c * at.flat(fn.delta))
    model.add_cost(at, lambda u: _over(c) * u**2 / 2)


def _hinge(model: Model, fn: Any, at: Place, c: Any) -> None:
    model.bound(at, -c, 0.0)
    model.add_cost(at, lambda u: u, linear=True)


def _insensitive(model: Model, fn: Any, at: Place, c: Any) -> None:
    model.bound(at, -c, c)
    _absolute(model, at, at.flat(fn.epsilon))


def _envelope(model: Model, fn: Any, at: Place, c: Any) -> None:
    model.add_cost(at, lambda u: fn.smoothing * _over(c) * u**2 / 2)
    _add(model, fn.fn, model.conjugate_nodes(at), c)


def _distance(model: Model, fn: Any, at: Place, c: Any) -> None:
    _balls(model, at, c)
    _add(model, fn.set, model.conjugate_nodes(at), _ONE)


def _weights(fn: Any, c: Any) -> Any:
    return jax.tree.map(lambda weight: c * weight, fn.weight)


_DIRECT: dict[type, Rule] = {
    prox.Zero: lambda model, fn, at, c: None,
    prox.Box: lambda model, fn, at, c: model.bound(at, at.flat(fn.lower), at.flat(fn.upper)),
    prox.NonNegative: lambda model, fn, at, c: model.bound(at, lower=0.0),
    prox.Equal: lambda model, fn, at, c: model.bound(at, at.flat(fn.b), at.flat(fn.b)),
    prox.Simplex: lambda model, fn, at, c: _simplex(model, at, fn.total, axis=fn.axis),
    prox.CappedSimplex: lambda model, fn, at, c: _simplex(model, at, fn.total, at.flat(fn.cap)),
    prox.L1Ball: lambda model, fn, at, c: _l1_ball(model, at, fn.radius),
    prox.L2Ball: lambda model, fn, at, c: _balls(model, at, fn.radius),
    prox.SecondOrderCone: _cone(1),
    **dict.fromkeys([prox.ExponentialCone, prox.PowerCone], _triples(polar=False)),
    prox.PSDCone: lambda model, fn, at, c: model.add_semidefinite(at, polar=False),
    prox.HalfSpace: _row,
    prox.Hyperplane: _row,
    prox.Affine: _affine,
    prox.ElasticNet: _elastic_net,
    **dict.fromkeys([prox.SquaredL2, prox.Quadratic, prox.Logistic], _smooth()),
    **dict.fromkeys([prox.KullbackLeibler, prox.NegativeEntropy, prox.LogBarrier], _smooth(lower=0.0)),
    prox.Separable: _separable(_add),
    Shifted: lambda model, fn, at, c: _add(model, fn.fn, at.shifted(at.flat(fn.b)), c),
    Tilted: lambda model, fn, at, c: _tilt(_add, model, fn.fn, at, c, c * at.flat(fn.c)),
    Scaled: lambda model, fn, at, c: _add(model, fn.fn, at, c * fn.c),
    Conjugate: _conjugate,
}

_CONJUGATE: dict[type, Rule] = {
    prox.Zero: lambda model, fn, at, c: model.bound(at, 0.0, 0.0),
    prox.NonNegative: lambda model, fn, at, c: model.bound(at, upper=0.0),
    prox.Equal: lambda model, fn, at, c: model.add_cost(at, lambda u: at.flat(fn.b) * u, linear=True),
    prox.L1: lambda model, fn, at, c: model.bound(at, -c * at.flat(fn.weight), c * at.flat(fn.weight)),
    prox.Quantile: lambda model, fn, at, c: model.bound(at, c * (at.flat(fn.level) - 1), c * at.flat(fn.level)),
    prox.Huber: _huber,
    prox.Hinge: _hinge,
    prox.EpsilonInsensitive: _insensitive,
    prox.MaxEntry: lambda model, fn, at, c: _simplex(model, at, c * fn.weight),
    prox.SumLargest: lambda model, fn, at, c: _simplex(model, at, c * fn.k, c),
    prox.LInf: lambda model, fn, at, c: _l1_ball(model, at, c * fn.weight),
    prox.L2: lambda model, fn, at, c: _balls(model, at, c * fn.weight),
    prox.GroupL2: lambda model, fn, at, c: _balls(model, at, _weights(fn, c), fn.axis),
    prox.SecondOrderCone: _cone(-1),
    **dict.fromkeys([prox.ExponentialCone, prox.PowerCone], _triples(polar=True)),
    prox.PSDCone: lambda model, fn, at, c: model.add_semidefinite(at, polar=True),
    prox.MoreauEnvelope: _envelope,
    prox.Distance: _distance,
    prox.Separable: _separable(_add_conjugate),
    Shifted: lambda model, fn, at, c: _tilt(_add_conjugate, model, fn.fn, at, c, at.flat(fn.b)),
    Tilted: lambda model, fn, at, c: _add_conjugate(model, fn.fn, at.shifted(c * at.flat(fn.c)), c),
    Scaled: lambda model, fn, at, c: _add_conjugate(model, fn.fn, at, c * fn.c),
    Conjugate: _biconjugate,
}
