"""Progress on standard error."""

import concurrent.futures
import sys
import threading
import time
from collections.abc import Iterator
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

_TICK = 0.2  # seconds
_FORMAT = "{n}/{total} rows |{bar:12}| {elapsed} {desc}"


class Progress:
    """A bar with a running clock on a terminal, and a line for each stage elsewhere."""

    def __init__(self, total: int) -> None:
        self._total, self._done, self._stage = total, 0, ""
        self._began = time.monotonic()
        # tqdm's own lock is a semaphore between processes, which the abrupt exit on Ctrl-C would leak.
        tqdm.set_lock(threading.RLock())

    def announce(self, stage: str) -> None:
        self._stage = stage
        if not sys.stderr.isatty():
            seconds = time.monotonic() - self._began
            print(f"[{self._done + 1}/{self._total}, {seconds:.0f} s] {stage}", file=sys.stderr, flush=True)

    def next(self, items: Iterator[T]) -> T:
        """Compute the next item in another thread. XLA holds up the one that calls it, and Ctrl-C with it."""
        pool = concurrent.futures.ThreadPoolExecutor(1)
        future = pool.submit(next, items)
        pool.shutdown(wait=False)
        with tqdm(total=self._total, initial=self._done, bar_format=_FORMAT, leave=False, disable=None) as bar:
            while not concurrent.futures.wait([future], _TICK).done:
                bar.set_description_str(self._stage)
        self._done += 1
        return future.result()
