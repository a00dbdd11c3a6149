"""Run chains side by side, with a progress bar and a prompt stop on Ctrl-C."""

import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from functools import partial
from typing import Self, TypeVar

from tqdm import tqdm

from .shield import float64

_DELAY = 3.0  # seconds before a bar that nobody asked for appears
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


def _is_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # missing, minimal or closed
        return False


class Workers:
    """Threads for one fit. JAX and NumPy release the GIL while they compute."""

    def __init__(self, progress: bool | None) -> None:
        automatic = progress is None
        if automatic:
            watched = "ipykernel" in sys.modules or _is_terminal()
            alone = threading.current_thread() is threading.main_thread()
            progress = bool(watched) and alone
        self._bar = None
        if progress and sys.stderr is not None:
            self._bar = tqdm(
                total=0,
                desc="Sampling",
                unit="step",
                delay=_DELAY if automatic else 0,
                leave=not automatic,
            )
        self._stop = threading.Event()
        self._lock = threading.Lock()
        self._done = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def plan(self, steps: int) -> None:
        """Add to the work that the bar expects."""
        if self._bar is not None:
            self._bar.total += steps

    def report(self, steps: int) -> None:
        """Chains call this often. It is where they stop if the fit is abandoned."""
        if self._stop.is_set():
            raise _StoppedError
        with self._lock:
            self._done += steps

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
            while running:
                finished, running = wait(running, 0.2, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                if self._bar is not None:
                    self._bar.update(self._done - self._bar.n)
        except BaseException:
            self._stop.set()
            wait(futures)
            raise
        return [future.result() for future in futures]
