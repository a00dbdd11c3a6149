"""Run chains side by side, with a prompt stop on Ctrl-C."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from functools import partial
from typing import TypeVar

from .progress import Progress
from .shield import float64

_Chain = TypeVar("_Chain")
_Result = TypeVar("_Result")


class _StoppedError(Exception):
    """Unwinds a chain's thread once the fit has been abandoned."""


def in_thread(task: Callable[[], _Result]) -> Future[_Result]:
    """Start a task in the background, or run it now if Python will start no thread.

    A ThreadPoolExecutor would refuse all work once the main script has ended, though
    other threads may still be fitting.
    """
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run).start()
    except RuntimeError:
        run()
    return future


class Workers:
    """Threads for one fit. JAX and NumPy release the GIL while they compute."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._stop = progress, threading.Event()

    def plan(self, steps: int) -> None:
        """Add to the work that the progress bar expects."""
        self._progress.plan(steps)

    def report(self, steps: int) -> None:
        """Chains call this often. It is where they stop if the fit is abandoned."""
        if self._stop.is_set():
            raise _StoppedError
        self._progress.count(steps)

    def map(
        self, task: Callable[[_Chain], _Result], chains: Sequence[_Chain]
    ) -> list[_Result]:
        """Run a task on every chain."""
        # More threads than cores keep every core busy to the end.
        turns = threading.Semaphore(2 * (os.cpu_count() or 1))

        def run(chain: _Chain) -> _Result:
            with turns, float64():
                return task(chain)

        futures = []
        try:
            for chain in chains:
                futures.append(in_thread(partial(run, chain)))
            running = set(futures)
            while running:  # in short waits, which Ctrl-C can interrupt on any system
                finished, running = wait(running, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
        except BaseException:
            self._stop.set()
            wait(futures)
            raise
        return [future.result() for future in futures]
