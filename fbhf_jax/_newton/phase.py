"""Choosing and planning a problem's second-order phase, within a budget, and what it is expected to cost."""

import collections
import contextlib
import copy
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fbhf_jax._arrays import is_traced
from fbhf_jax._linalg.budget import Budget, TooLarge, TooSlow
from fbhf_jax._linalg.elimination import dense_nanoseconds
from fbhf_jax._linalg.graph import Unknown
from fbhf_jax._linalg.workload import workload
from fbhf_jax._newton.blocks import Undescribed
from fbhf_jax._newton.condensed import Condensed
from fbhf_jax._newton.interior import USUAL_STEPS, PathFollowing
from fbhf_jax._newton.kkt import Sparse
from fbhf_jax._newton.proposer import Deferred, Proposer
from fbhf_jax._newton.smoothing import SmoothingNewton
from fbhf_jax._newton.system import System, model_of
from fbhf_jax._problem import probes
from fbhf_jax._problem.inclusion import Inclusion
from fbhf_jax._problem.saddle import is_semidefinite
from fbhf_jax._splitting import runs
from fbhf_jax._xla import recent, settings
from fbhf_jax._xla.control import under_jit
from fbhf_jax._xla.sharding import meshes_of

T = TypeVar("T")

_MEMORY = 2**28  # numbers: 2 GiB in float64
_WORK, _PLANNING = 2**28, 3e10  # indices, and about the nanoseconds that they take the host
_WORK_IN_ADVANCE = 2**25  # for a plan that is made while tracing, and so before anyone knows if it will be used
_PER_UNKNOWN, _PATTERN = 100, 150  # units of work that any plan spends, and that find the pattern of a chain or a grid
_ORDER = 6000  # of a dense matrix
_SMOOTHING_ORDER = 1024
# Newton's method comes first up to so many unknowns, numbers in the data, and nanoseconds for a factorisation.
_SMALL, _SMALL_DATA, _CHEAP = 2048, 100_000, 2e6
_SEMIDEFINITE_STEPS = 2000  # or, with semidefinite cones, up to the cost of so many steps. Steps are slow to end there
_TINY = 1e5  # nanoseconds for a dense factorisation, below which a sparse one has nothing to gain
_FIXED, _LIGHT = 2e4, 1.5e5  # the nanoseconds of any step, and the most of a light one
_SLIGHT, _FEW = 2.5e4, 48  # those of a tiny one, and its nodes
_KEPT_PLANS, _KEPT_BYTES = 64, 2**30


class _Plan(NamedTuple):
    indices: dict[int, np.ndarray]  # the leaves of the problem on whose values it rests
    proposer: Proposer | None

    @property
    def bytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self))


_plans: collections.OrderedDict[Any, list[_Plan]] = collections.OrderedDict()
_lock = threading.RLock()


def proposer_for(
    problem: Inclusion, order: int | None, patient: bool = False, most: float = math.inf
) -> Proposer | None:
    """The phase, with no dense matrix above this order. None if the problem has to stay free of matrices.

    A plan serves every problem with the same program, shapes and sparsity pattern. One that is sure to be used is
    made with a `patient` budget under `jit` too. One that would cost over `most` steps may be `Deferred`. Given that
    limit, so is one whose pattern takes long to find, as a blurred image's does.
    """
    patient = patient or _is_semidefinite(problem)
    with _lock, settings.running(), settings.arithmetic(), recent.passing():
        return _kept_or_new(problem, order, _WORK_IN_ADVANCE if under_jit() and not patient else _WORK, most)


def interior_point_for(problem: Inclusion, wanted_by: str, cure: str) -> PathFollowing:
    """The interior-point method, with the whole budget, or else an error that says why there is none."""
    if isinstance(proposer := proposer_for(problem, None, patient=True), PathFollowing):
        return proposer
    reason = "its matrices would pass the budget for memory or planning, or its data are sharded"
    if problem.composite is None:
        reason = "`solve_inclusion` gives only a resolvent, which has no central path"
    elif not _is_differentiable(problem):
        reason = "a function has no derivative, as when it calls back to the host"
    else:
        try:
            with settings.running(), settings.arithmetic():
                _Outlook.of(problem)
        except Undescribed as block:
            name = "a block on complex numbers" if "Paired" in str(block) else f"`prox.{block}`"
            reason = f"only the prox of {name} is known, which has no central path"
    raise ValueError(f"{wanted_by} cannot take this problem: {reason}. {cure}")


def _kept_or_new(problem: Inclusion, order: int | None, work: int, most: float) -> Proposer | None:
    leaves, structure = jax.tree.flatten(problem)
    # Only integers and masks make indices, so new values of the other data never need a new plan.
    known = {k for k, leaf in enumerate(leaves) if not is_traced(leaf) and _is_discrete(jnp.result_type(leaf))}
    sharded = any(mesh.size > 1 and not mesh.are_all_axes_manual for mesh in meshes_of(leaves))
    kinds = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    key = structure, kinds, frozenset(known), order, work, sharded, jax.enable_x64.value, jax.default_device.value
    plans = _plans[key] = _plans.pop(key, [])
    for indices, proposer in reversed(plans):
        if all(np.array_equal(leaves[k], array) for k, array in indices.items()):
            if isinstance(proposer, Deferred) and proposer.cost <= most:
                break
            return proposer

    indices = {}

    def reveal(k: int) -> np.ndarray:
        if k not in known:
            raise Unknown
        return indices.setdefault(k, np.array(jax.device_get(leaves[k])))

    plan = _Plan(indices, _choose(problem, order, 0 if sharded else work, most, reveal))
    plans.append(plan)
    while len(kept := [old for group in _plans.values() for old in group]) > 1:
        if len(kept) <= _KEPT_PLANS and sum(old.bytes for old in kept) <= _KEPT_BYTES:
            break
        oldest = next(key for key, group in _plans.items() if group)
        del _plans[oldest][0]
        if not _plans[oldest]:
            del _plans[oldest]
    return plan.proposer


def _choose(
    problem: Inclusion, order: int | None, work: float, most: float, reveal: Callable[[int], np.ndarray]
) -> Proposer | None:
    size, small = problem.layout.size, problem.layout.size <= (_SMOOTHING_ORDER if order is None else order)
    described = problem.composite is not None and _PER_UNKNOWN * size <= work
    if not (small or described) or not _is_differentiable(problem):
        return None
    with contextlib.suppress(Undescribed):
        outlook = _Outlook.of(problem) if described else None
        step = _step_nanoseconds(problem) + outlook.projecting if outlook else 0.0
        pattern = math.inf if most == math.inf else max(_WORK_IN_ADVANCE, _PATTERN * size)
        budget = Budget(work, _MEMORY, order or _ORDER, most / USUAL_STEPS * step, pattern)
        try:
            system = outlook and _system(problem, outlook, budget, reveal)
        except TooSlow as slow:
            least = min(*slow.args, dense_nanoseconds(problem.primal, size))
            return Deferred(_cost(problem, USUAL_STEPS * least / step))
        if outlook and not system and pattern < work:
            return Deferred(_cost(problem, max(_PLANNING / step, 2 * most)))
        if outlook and system:
            cost = _cost(problem, USUAL_STEPS * (system.nanoseconds / step + 8))
            first = _is_small(problem) and system.nanoseconds <= _CHEAP
            first = first or bool(outlook.projecting and cost <= _SEMIDEFINITE_STEPS)
            reliable = system.constant and not outlook.curved
            traits = {"reliable": reliable, "knows_active_set": outlook.condensable, "costly": outlook.large}
            traits |= {"affine": system.constant, "semidefinite": outlook.projecting > 0}
            traits |= {"light": step <= _LIGHT, "tiny": step <= _SLIGHT and outlook.nodes <= _FEW}
            return PathFollowing(cost, system, first=first, **traits)
    # The smoothing method takes about this many steps of its own in each attempt.
    return SmoothingNewton(_cost(problem, 16 * SmoothingNewton.steps_per_factorisation(size))) if small else None


def may_come_first(problem: Inclusion) -> bool:
    """Whether Newton's method may, so that a plan is worth making before any step."""
    return _is_small(problem) or _is_semidefinite(problem)


def _is_semidefinite(problem: Inclusion) -> bool:
    return problem.composite is not None and is_semidefinite((problem.composite.f, problem.composite.g))


def _is_small(problem: Inclusion) -> bool:
    return problem.composite is not None and problem.layout.size <= _SMALL and _data(problem) <= _SMALL_DATA


def _data(problem: Inclusion) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(problem))


class _Outlook(NamedTuple):
    """What the shapes of a problem's model show."""

    nodes: int
    rows: int  # the nodes of side −1
    curved: bool
    condensable: bool
    projecting: float  # the nanoseconds that a four-operator step spends on eigenvalues
    large: bool  # whether some of their matrices are

    @classmethod
    def of(cls, problem: Inclusion) -> "_Outlook":
        def look(problem: Inclusion, z: Array) -> _Outlook:
            model = model_of(problem, z, z, z)
            matrices = sum(cone.nanoseconds for cone in model.stacks), model.large
            return cls(model.size, int(np.sum(model.sides < 0)), bool(model.curved), Condensed.suits(model), *matrices)

        return _while_tracing(look, problem)


def _system(
    problem: Inclusion, outlook: _Outlook, budget: Budget, reveal: Callable[[int], np.ndarray]
) -> System | None:
    n, systems = problem.primal, list[System]()
    if outlook.condensable and 0 < n <= budget.order:
        # The user's own data show whether there are zeros to make use of.
        tiny, full = dense_nanoseconds(n, outlook.rows) <= _TINY, 2 * _data(problem) >= n * max(n, outlook.rows)
        if tiny or (full and _is_small(problem)):
            condensed = Condensed.of(problem, outlook.nodes, outlook.rows)
            if condensed.constant or condensed.nanoseconds <= 4 * _TINY:
                return condensed
    # A function whose every entry depends on nearly every other is better treated as dense from the start.
    for opaque in (False, True):
        if systems and systems[0].nanoseconds <= 4 * dense_nanoseconds(n, problem.layout.size):
            break
        with contextlib.suppress(TooLarge):
            systems.append(Sparse.of(problem, outlook.nodes, copy.copy(budget), reveal, opaque))
    return min(systems, key=lambda system: system.nanoseconds, default=None)


def _is_discrete(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_)


def _is_differentiable(problem: Inclusion) -> bool:
    return _while_tracing(probes.is_differentiable, problem)


def _while_tracing(look: Callable[[Inclusion, Array], T], problem: Inclusion) -> T:
    """What a function finds from the shapes of the problem and of a point."""
    found: list[T] = []
    z = jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype)
    jax.eval_shape(lambda *both: found.append(look(*both)), problem, z)
    return found[0]


def _step_nanoseconds(problem: Inclusion) -> float:
    """About how long a four-operator step takes on a CPU: a fixed part, its vectors, and B, of which B1 comes once."""
    z = jax.ShapeDtypeStruct((problem.layout.size,), problem.layout.dtype)
    B, bare = jax.make_jaxpr(type(problem).B)(problem, z), runs.pay(problem)
    return _FIXED + (0.5 * z.dtype.itemsize if bare else 40) * z.size + 1.4 * workload(B, fused=bare)[1]


def least_cost(has_runs: bool) -> np.ndarray:
    """That of any proposal, in steps. Planning alone takes as long as so many."""
    return np.asarray(2000 if has_runs else 100, np.float32)


def _cost(problem: Inclusion, steps: float) -> np.ndarray:
    return np.maximum(steps, least_cost(runs.pay(problem))).astype(np.float32)
