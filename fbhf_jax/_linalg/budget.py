"""Limits on what planning may do and a plan may hold. They are counts, so the outcome never rests on a clock."""

import dataclasses
import math

_AT_ONCE = 2**25  # indices, which bounds the host's memory


class TooLarge(Exception):
    """A budget has run out."""


class TooSlow(Exception):
    """A factorisation would take these nanoseconds, for which its tables are not yet worth making."""


@dataclasses.dataclass
class Budget:
    work: float  # indices that planning may still handle
    memory: float  # numbers that the plan's arrays may still hold
    order: int  # of the largest dense matrix that may be factorised
    nanoseconds: float = math.inf  # that a factorisation is estimated to take
    pattern: float = math.inf  # the part of the work that may go into finding the matrix's entries

    @property
    def most_work(self) -> float:
        """What one operation may spend."""
        return min(self.work, _AT_ONCE)

    def spend(self, work: float = 0, memory: float = 0) -> None:
        """Call this before doing the work. A refusal takes nothing, so something cheaper may still be tried."""
        if work > self.most_work or memory > self.memory:
            raise TooLarge
        self.work -= work
        self.memory -= memory
