"""What a solve returns."""

import collections
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from fbhf_jax._arrays import is_traced
from fbhf_jax._problem.traits import Trait
from fbhf_jax._splitting.method import Resume
from fbhf_jax._struct import PyTree, Struct, static
from fbhf_jax._termination import replacement
from fbhf_jax._termination.advice import Ending
from fbhf_jax._termination.status import Status

_SHOWN = 5  # entries of a vector in the summary


class Evaluations(NamedTuple):
    """How often each operator was called, checks and estimates included. Derivatives at one point count as one call."""

    B1: Array
    B2: Array
    B3: Array


class Certificate(NamedTuple):
    """Evidence: a direction `x` for `UNBOUNDED`, weights `u` and `v` for `INFEASIBLE`, and zeros otherwise."""

    x: PyTree
    u: PyTree
    v: PyTree


class History(NamedTuple):
    """Records of a solve. The first `count` entries of each array are used, and the last of them is the result's.

    Attributes:
        iteration: The number of steps taken at each record, and −1 in unused entries.
        residual: As in `Solution`, and NaN in unused entries, or 0 under `jax.debug_nans`. So are the next three.
        objective: None where there is no objective.
        violation: The largest constraint violation.
        step: The size γ of the last step that was kept.
        count: The number of records.
    """

    iteration: Array
    residual: Array
    objective: Array | None
    violation: Array
    step: Array
    count: Array  # type: ignore[assignment]


class Solution(Struct):
    """The result of a solve: a pytree, whose fields gain a leading axis under `vmap`.

    Attributes:
        x: The last resolvent output, shaped like the start.
        u: The multipliers of `g`, shaped like Mx, or a list of them. None without `g`.
        v: The multipliers of `e`, shaped like e(x). None without `e`.
        objective: f(x) + g(Mx) + h(x), with indicators counted as 0. None where there is no objective.
        violation: The largest constraint violation, in the user's units.
        residual: The relative optimality residual at `x`, which `tol` bounds.
        status: A `Status` code.
        certificate: The evidence behind `INFEASIBLE` or `UNBOUNDED`.
        iterations: The number of steps, rejected ones included.
        evaluations: The calls of B1, B2 and B3.
        history: The records that the option `history` asked for, or None.
        factorizations: How many matrices the method factorised.
        primal_residual: The relative error in the constraints and the terms of `g`. None without `g` or `e`.
        dual_residual: The relative error in stationarity, or for an inclusion in 0 ∈ Az + Bz.
        gap: The relative error in the objective that those errors add up to. None where there is no objective.
    """

    x: PyTree
    u: PyTree
    v: PyTree
    objective: Array | None
    violation: Array
    residual: Array
    status: Array
    certificate: Certificate
    iterations: Array
    evaluations: Evaluations
    _culprit: Array
    _traits: Array
    _resume: Resume
    _names: tuple[str, ...] = static()
    history: History | None
    factorizations: Array
    primal_residual: Array | None
    dual_residual: Array
    gap: Array | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle that lacks the last four fields gets 0 factorizations, and for each error its bound, `residual`.

        It is then the same kind of pytree as a new solution of its problem.
        """
        self._set(**{"_traits": 0 * state["_culprit"], **state})
        if "factorizations" not in state:
            constrained = any(map(np.size, jax.tree.leaves((self.u, self.v))))
            self._set(
                factorizations=0 * self.iterations,
                primal_residual=self.residual if constrained else None,
                dual_residual=self.residual,
                gap=None if self.objective is None else self.residual,
            )

    @property
    def success(self) -> Array:
        """Whether `status` is `SOLVED`."""
        return self.status == Status.SOLVED

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, one line for each kind of ending."""
        if is_traced(self.status):
            raise TypeError("`message` needs concrete values. Return the solution from `jit` or `vmap`, then read it.")
        endings = collections.defaultdict(list)
        for index in np.ndindex(np.shape(self.status)):
            endings[self._ending(index)].append(index)
        lines = []
        for ending, members in sorted(endings.items()):
            share = f" ({len(members)} of {np.size(self.status)}, first at {list(members[0])})" if members[0] else ""
            lines.append(f"{ending.status.name}{share}: {ending.explain()}")
        return "\n".join(lines)

    def replace(self, *, x: PyTree = None, u: PyTree = None, v: PyTree = None) -> Self:
        """A copy to pass as `warm_start`, with any of `x`, `u` and `v` changed. It works under `jit` and `vmap`.

        The copy claims nothing. Its residuals, violation and objective are infinite, and its status is
        `ITERATION_LIMIT`. If this solve failed, the copy keeps its status, so that a solve from it starts cold.

        Args:
            x: A point with the structure and shapes of `self.x`, batch axes included. It takes their types.
                The solution of a `cvxpy.Layer` refuses it.
            u: Likewise, the multipliers of `g`.
            v: Likewise, the multipliers of `e`.
        """
        # A layer puts its tuple of variables in `x`, and leaves the list of the solver's unknowns in the certificate.
        if x is not None and isinstance(self.x, tuple) and isinstance(self.certificate.x, list):
            raise ValueError(
                "`x` cannot be replaced in the solution of a `Layer`, whose variables are not the solver's unknowns. "
                "Pass the solution as `warm_start` unchanged, or state the problem with `minimize`."
            )
        given = {"x": x, "u": u, "v": v}
        parts = {k: replacement.read(new, getattr(self, k), k) for k, new in given.items() if new is not None}
        claims = ("objective", "violation", "residual", "primal_residual", "dual_residual", "gap")
        z, fields = replacement.apply(
            self._resume.z, self.certificate._asdict(), parts, self.status, {k: getattr(self, k) for k in claims}
        )
        return self._replace(**fields, _resume=self._resume._replace(z=z))

    def _ending(self, index: tuple[int, ...] = ()) -> Ending:
        status, culprit, traits = (int(np.asarray(code)[index]) for code in (self.status, self._culprit, self._traits))
        return Ending(Status(status), culprit, self._names, Trait(traits), self.residual.dtype == np.float32)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"Solution(x={jax.tree.map(lambda leaf: getattr(leaf, 'shape', leaf), self.x)}, not yet computed)"
        rows = [self.message]
        for name in ("objective", "violation", "residual", "iterations", "factorizations"):
            if np.size(value := getattr(self, name)) and value is not None:
                digits = ".2g" if name in ("violation", "residual") else ".8g"
                low, high = (format(bound(np.asarray(value)), digits) for bound in (np.min, np.max))
                rows.append(f"  {name:<15}{low}" + (f" to {high}" if low != high else ""))
        rows.append(f"  {'precision':<15}{self.residual.dtype}")
        for name in ("x", "u", "v"):
            leaves = jax.tree.leaves_with_path(getattr(self, name))
            rows += [f"  {name + jax.tree_util.keystr(path):<14} {_glimpse(leaf)}" for path, leaf in leaves[:_SHOWN]]
            rows += [f"  and {len(leaves) - _SHOWN} more parts of {name}"] * (len(leaves) > _SHOWN)
        return "\n".join(rows)


def _glimpse(array: Array) -> str:
    """One line, with the first entries."""
    entries = ", ".join(format(entry, ".6g") for entry in np.ravel(array)[:_SHOWN]) + ", ..." * (array.size > _SHOWN)
    if array.ndim > 1:
        return f"[{entries}] (shape {array.shape})"
    return entries if array.ndim == 0 else f"[{entries}]" + f" ({array.size} entries)" * (array.size > _SHOWN)
