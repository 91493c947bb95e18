"""Timing one solver on one problem, at the loosest tolerance that passes the check."""

import functools
import multiprocessing
import os
import statistics
from typing import NamedTuple

from benchmarks.judge import Watch
from benchmarks.peers import PEERS

TOLERANCES = (3e-1, 1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
BRIEF = 0.3  # seconds; a solve shorter than this is repeated, and the median counts
SETUP_LIMIT = 120  # seconds for a peer's imports, model and compilation


class Attempt(NamedTuple):
    """`outcome` is "passed", "failed", or "unfinished", which makes `seconds` a lower bound."""

    outcome: str
    seconds: float | None = None
    tol: float | None = None
    iterations: float | None = None
    objective_error: float | None = None
    violation: float | None = None
    note: str = ""


def attempt(run, judge, tol, limit, watched=False):
    def once():
        watch = Watch(judge, limit) if watched else None
        answer = run(tol, limit, watch)
        if watch:
            return answer._replace(seconds=answer.seconds - watch.overhead), watch.expired
        return answer, answer.seconds >= 0.98 * limit

    (x, seconds, iterations), expired = once()
    errors = judge.errors(x)
    if (passed := errors.within(judge.case.accuracy)) and seconds < BRIEF:
        seconds = statistics.median([seconds, *(once()[0].seconds for _ in range(4))])
    outcome = "passed" if passed else "unfinished" if expired else "failed"
    return Attempt(outcome, seconds, None if watched else tol, float(iterations), *errors)


def ladder(measure, first):
    """Attempts from the tolerance `first`: looser ones while they pass, or else tighter ones until one passes.

    The interval between the loosest that passed and the tightest that failed is then halved twice.
    """
    place, ends = TOLERANCES.index(first), {}

    def tried(tol):
        result = measure(tol)
        ends[result.outcome] = tol
        return result

    yield (last := tried(first))
    loosening = last.outcome == "passed"
    for tol in TOLERANCES[:place][::-1] if loosening else TOLERANCES[place + 1 :]:
        if last.outcome != ("passed" if loosening else "failed"):
            break
        yield (last := tried(tol))
    for _ in range(2 * (ends.keys() == {"passed", "failed"})):
        yield tried(float(f"{(ends['passed'] * ends['failed']) ** 0.5:.2g}"))


def best(attempts):
    """The fastest that passed, or else the last."""
    passed = [a for a in attempts if a.outcome == "passed"]
    return min(passed, key=lambda a: a.seconds) if passed else attempts[-1]


def peer_attempts(name, judge, limit, announce=lambda: None):
    """Yield a peer's attempts, and call `announce` as each starts."""
    peer = PEERS[name]
    run = peer.prepare(judge.case.family, judge.data)

    def announced(*arguments):
        announce()
        return run(*arguments)

    if peer.watched:
        for setting in peer.watched:
            yield (last := attempt(announced, judge, setting, limit, watched=True))
            limit = min(limit, last.seconds) if last.outcome == "passed" else limit
    else:
        yield from ladder(functools.partial(attempt, announced, judge, limit=limit), peer.tol)


def _work(pipe, source, *arguments):
    try:
        for result in source(*arguments, announce=lambda: pipe.send("started")):
            pipe.send(result)
    except Exception as error:
        pipe.send(Attempt("failed", note=f"{type(error).__name__}: {error}".splitlines()[0]))
    pipe.send("done")


def supervised(source, *arguments, limit):
    """The best of the attempts from `source(*arguments, limit)`, in a process that is killed if a solve overruns."""
    context = multiprocessing.get_context("spawn" if os.name == "nt" else "forkserver")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(sender, source, *arguments, limit), daemon=True)
    process.start()
    sender.close()
    try:
        return best(list(_listen(receiver, limit)))
    finally:
        process.kill()
        process.join()
        receiver.close()


def _listen(receiver, limit):
    solving, spent, passed = False, 0, False
    try:
        while receiver.poll(1.2 * limit + 1 if solving else SETUP_LIMIT):
            message = receiver.recv()
            if message == "done":
                return
            if not (solving := message == "started"):
                yield message
                spent, passed = spent + (message.seconds or 0), passed or message.outcome == "passed"
                if passed and spent > 2 * limit:
                    return
                if spent > 3 * limit:
                    # A tighter tolerance would take at least as long as the one that has just failed.
                    yield message._replace(outcome="unfinished")
                    return
    except EOFError:
        yield Attempt("failed", note="its process died")
    else:
        yield Attempt("unfinished", limit, note="killed") if solving else Attempt("failed", note="set-up took too long")
