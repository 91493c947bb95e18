"""What to tell the user about the way a solve ended. Nothing is advised that the problem already does."""

from typing import NamedTuple

from fbhf_jax._problem.traits import BETA, LIPSCHITZ, PARAMETER, RESOLVENT, Trait
from fbhf_jax._termination.status import Status

NORMS = {"`h`": Trait.NORM_IN_H, "`e`": Trait.NORM_IN_E}
UNFINISHED = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STALLED, Status.LINE_SEARCH_FAILED)

_ADVICE = {
    Status.SOLVED: "The optimality conditions hold to the tolerance.",
    Status.ITERATION_LIMIT: (
        "The tolerance was not met in time. Raise `max_iterations` or continue with `warm_start`, or loosen `tol`. "
        "If the residual is not falling, {precision}, and check that the problem is convex and has a solution."
    ),
    Status.TIME_LIMIT: (
        "The tolerance was not met within `time_limit`. Raise it or continue with `warm_start`, or loosen `tol`."
    ),
    Status.SMALL_STEP: (
        'The iterates stopped moving, as `stop="step"` asks, but the residual is above `tol`. '
        'Use `stop="residual"` for a certified answer.'
    ),
    Status.STALLED: "Rounding errors keep the residual above `tol`. Loosen `tol`, or {precision}.",
    Status.LINE_SEARCH_FAILED: (
        "No step was small enough for {culprit}, which jumps near the returned point. Smooth it, or move its "
        "nonsmooth part into a `prox` term."
    ),
    Status.NON_FINITE: "{culprit} or its derivative gave NaN or infinity. {finite}",
    Status.INFEASIBLE: (
        "No point meets all the constraints. The nonzero entries of `certificate.u` and `certificate.v` mark those "
        "that conflict, with one another or with the domain of `f`: relax one of them."
    ),
    Status.UNBOUNDED: (
        "The objective falls without limit along `certificate.x`. Add the missing constraint or penalty, or check "
        "the objective's sign."
    ),
    Status.INVALID_INPUT: (
        "An argument has an illegal value: NaN or infinity in the start, NaN in a `prox` term, a lower bound above an "
        "upper one, a negative weight, `tol` or constant, or an `M` that is nonlinear or has an offset. "
        "Values that `jit` or `vmap` traces cannot raise an error that names the argument, as others do."
    ),
    Status.ASSUMPTION_VIOLATED: "{culprit} is not {assumption}. {cure}",
}

_PARAMETER = (
    "A parameter of `method` is out of range: `epsilon` and `sigma` lie between 0 and 1, `initial_step` above 0, and "
    "`theta` below √(1 − epsilon) − L·ρ·sigma for this problem's constants. Lower `theta`, or leave it out."
)
_MATRIX_FREE = (
    "The solve stayed matrix-free, and so may be slow: its second-order phase would exceed `newton_size` or the budget "
    "of memory and planning, or the structure of a term is unknown. The budget is larger outside `jit`, and a sparse "
    "matrix or an array of indices is known only if `jit` and `vmap` do not get it as an argument."
)
_KINKS = {
    "`h`": "state ‖Ax − b‖ as `g=prox.L2().shift(b), M=A`",
    "`e`": "state ‖Ax − b‖ ≤ r as `g=prox.L2Ball(r).shift(b), M=A`",
}


class Ending(NamedTuple):
    """How one solve ended. `names` are those of the terms, then of L and of the resolvent."""

    status: Status
    culprit: int
    names: tuple[str, ...]
    traits: Trait
    single_precision: bool

    @property
    def name(self) -> str:
        """What the user calls the culprit."""
        *terms, lipschitz, resolvent = self.names
        others = {RESOLVENT: resolvent, BETA: "`beta`", LIPSCHITZ: lipschitz, PARAMETER: "`method`"}
        return others.get(self.culprit) or terms[self.culprit]

    @property
    def norms(self) -> list[str]:
        """The terms whose norm may be the reason."""
        blamed = self.status in (Status.NON_FINITE, Status.LINE_SEARCH_FAILED)
        suspects = [self.name] if blamed else NORMS if self.status in UNFINISHED else []
        return [name for name in suspects if self.traits & NORMS.get(name, 0)]

    def explain(self) -> str:
        """The likely cause and the cure."""
        if self.culprit == PARAMETER:
            return _PARAMETER
        advice = _ADVICE[self.status].format(
            culprit=self.name, precision=self._precision, finite=self._finite, **self._assumption
        )
        if Trait.MATRIX_FREE in self.traits and self.status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT):
            advice += f" {_MATRIX_FREE}"
        kinks = [
            f"{name} takes a norm, which has a kink at 0 and bends sharply near it: {_KINKS[name]}, and write a "
            "squared norm as `jnp.sum(x**2)`."
            for name in self.norms
        ]
        return " ".join([advice, *kinks] if self.status == Status.NON_FINITE else [*kinks, advice])

    @property
    def _precision(self) -> str:
        if not self.single_precision:
            return "centre and rescale the data"
        if Trait.HAS_FLOAT64 in self.traits:
            return "solve in float64 by passing a float64 start"
        return 'solve in float64: call `jax.config.update("jax_enable_x64", True)` first and pass a float64 start'

    @property
    def _finite(self) -> str:
        if self.culprit == RESOLVENT or self.name == "`M`":
            return "Check its data."
        if Trait.HAS_DOMAIN in self.traits:
            return (
                "Check its data, and that both are finite on all of the set that the variable is kept in. A logarithm, "
                "root or quotient may need that set to end short of its pole, or be a `prox` term such as `LogBarrier`."
            )
        return (
            "Check its data, start where it is finite, and keep the iterates inside its domain with a set such as "
            "`prox.Box`."
        )

    @property
    def _assumption(self) -> dict[str, str]:
        if self.culprit in (BETA, LIPSCHITZ):
            cure = "Correct it, or leave it out to have it estimated."
            return {"assumption": "a true bound, as two of the iterates show", "cure": cure}
        if self.name not in ("`h`", "`e`"):
            return {"assumption": "monotone", "cure": "Check its sign: ⟨Fx − Fy, x − y⟩ must never be negative."}
        restrict = "narrow the domain of `f`" if Trait.HAS_DOMAIN in self.traits else "restrict it with a set as `f`"
        return {"assumption": "convex", "cure": f"Check its sign, or {restrict} to where it is convex."}
