"""The other solvers.

A peer's function takes a family's name and its data, builds the model off the clock, and returns
`run(tol, limit, watch) -> Answer`. A peer that can show its iterates passes each to `watch`, and stops if that returns
true. The others stop themselves after `limit` seconds if they can.
"""

import importlib
from typing import Any, NamedTuple


class Answer(NamedTuple):
    x: Any  # None if the solver gave up without one
    seconds: float
    iterations: int


class Peer(NamedTuple):
    module: str
    function: str
    needs: tuple[str, ...]
    general: bool  # whether it takes the problem as stated, with no rewriting or splitting by hand
    tol: float | None  # the first to try, where a tolerance decides when it stops
    watched: tuple[float, ...] = ()  # if it shows its iterates: the settings to run it with, in place of `tol`

    def prepare(self, family, data):
        return getattr(importlib.import_module(f"{__name__}.{self.module}"), self.function)(family, data)


_NEVER = (1e-14,)  # a tolerance that leaves the stopping to `watch`

PEERS = {
    "Clarabel": Peer("conic", "clarabel", ("cvxpy", "clarabel"), True, 1e-5),
    "SCS": Peer("conic", "scs", ("cvxpy", "scs"), True, 1e-5),
    "Moreau": Peer("conic", "moreau", ("cvxpy", "moreau"), True, 1e-5),
    "alpaqa": Peer("lagrangian", "prepare", ("alpaqa",), True, 1e-5, watched=(1e-10,)),
    "Ipopt": Peer("ipopt", "prepare", ("casadi",), True, 1e-5, watched=_NEVER),
    "SciPy SLSQP": Peer("local", "slsqp", ("scipy",), True, 1e-5, watched=_NEVER),
    "SciPy trust-constr": Peer("local", "trust_constr", ("scipy",), True, 1e-5, watched=_NEVER),
    "SciPy L-BFGS-B": Peer("local", "lbfgsb", ("scipy",), True, None, watched=_NEVER),
    "PyProximal": Peer("proximal", "prepare", ("pyproximal", "pylops"), False, None, watched=(1, 3, 1 / 3)),
    "skglm": Peer("coordinate", "prepare", ("skglm",), False, 1e-4),
    "PIQP": Peer("quadratic", "piqp", ("piqp",), False, 1e-5),
    "MPAX": Peer("quadratic", "mpax", ("mpax",), False, 3e-1),
}

# The packages of every peer, with those that a single benchmark calls by itself. CSDP is a program.
NEEDS = {name: peer.needs for name, peer in PEERS.items()}
NEEDS |= {"qpax": ("qpax",), "cvxpylayers": ("cvxpylayers",), "CSDP": ()}
