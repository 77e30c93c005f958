"""Running cases against a deadline. Each has a process, since a compile cannot be interrupted."""

import contextlib
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

OK, WRONG, UNDECIDED, FAILED = "ok", "WRONG", "UNDECIDED", "FAILED"
CUT_OFF, CRASHED = "CUT OFF", "CRASHED"
_SHARE_TO_PREPARE = 0.5


class Row(NamedTuple):
    status: str
    cells: Sequence[Any] = ()


class Case(NamedTuple):
    """`steps()` yields None when it is ready to be timed, and then rows. The last one counts."""

    label: tuple[Any, ...]
    steps: Callable[[], Iterator[Row | None]]


def _work(case: Case, pipe: Connection) -> None:
    try:
        for row in case.steps():
            pipe.send(row)
            if row is None:
                pipe.recv()
    except Exception:
        traceback.print_exc()
        pipe.send(Row(CRASHED))
    os._exit(0)  # closing a backend takes seconds


class _Worker:
    def __init__(self, case: Case) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_work, args=(case, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def signal(self, number: int) -> None:
        if self.process.is_alive():
            os.kill(self.process.pid, number)

    def result(self, deadline: float) -> Row:
        self.signal(signal.SIGCONT)
        row = None
        try:
            while self.pipe.poll(max(0, deadline - time.monotonic())):
                if (row := self.pipe.recv()) is None:
                    self.pipe.send(None)
        except (EOFError, ConnectionError):
            self.process.join(1)
            return row if row and self.process.exitcode == 0 else Row(CRASHED)
        return row or Row(CUT_OFF)

    def end(self) -> None:
        self.process.kill()
        self.process.join(1)


def run_together(cases: Sequence[Case], deadline: float, is_timed: bool) -> Iterator[Row]:
    """A row for each case. All prepare at once, but timed ones then run alone, in turn."""
    started = time.monotonic()
    if started >= deadline:
        yield from [Row(CUT_OFF)] * len(cases)
        return
    with contextlib.ExitStack() as stack:
        workers = []
        for case in cases:
            workers.append(_Worker(case))
            stack.callback(workers[-1].end)
        if is_timed and len(workers) > 1:
            limit = started + _SHARE_TO_PREPARE * (deadline - started)
            for worker in workers:
                wait([worker.pipe], max(0, limit - time.monotonic()))
            for worker in workers:  # one that is still compiling would disturb the others' times
                worker.signal(signal.SIGSTOP)
        for place, worker in enumerate(workers):
            # Most cases need far less than an even share, so any one may take up to half.
            is_shared = is_timed and place + 1 < len(workers)
            row = worker.result((time.monotonic() + deadline) / 2 if is_shared else deadline)
            worker.end()
            yield row
