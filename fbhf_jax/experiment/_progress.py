"""Progress on standard error."""

import concurrent.futures
import shutil
import sys
import time
from collections.abc import Iterator
from typing import TypeVar

T = TypeVar("T")

_TICK = 0.2  # seconds


class Progress:
    """One line with a running clock on a terminal, and a line for each stage elsewhere."""

    def __init__(self, total: int) -> None:
        self._total, self._done, self._stage = total, 0, ""
        self._began = time.monotonic()
        self._live = sys.stderr.isatty()
        self._width = 0

    def announce(self, stage: str) -> None:
        self._stage = stage
        if not self._live:
            print(self._text(), file=sys.stderr, flush=True)

    def next(self, items: Iterator[T]) -> T:
        """Compute the next item in another thread. XLA holds up the one that calls it, and Ctrl-C with it."""
        pool = concurrent.futures.ThreadPoolExecutor(1)
        future = pool.submit(next, items)
        pool.shutdown(wait=False)
        try:
            while not concurrent.futures.wait([future], _TICK).done:
                self._show(self._text())
        finally:
            self._show("")
        self._done += 1
        return future.result()

    def _text(self) -> str:
        return f"[{self._done + 1}/{self._total}, {time.monotonic() - self._began:.0f} s] {self._stage}"

    def _show(self, text: str) -> None:
        if self._live:
            text = text[: shutil.get_terminal_size().columns - 1]
            print(f"\r{' ' * self._width}\r{text}", end="", file=sys.stderr, flush=True)
            self._width = len(text)
