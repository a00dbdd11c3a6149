"""One line that shows which stage a fit has reached, and how long it has run."""

import sys
import threading
from contextlib import suppress
from typing import Self

from tqdm import tqdm

_DELAY = 3.0  # seconds before a bar that nobody asked for appears
_TICK = 0.2  # seconds between redrawings
_NO_STEPS = "{desc} [{elapsed}]"


class Progress:
    """``wanted`` is the fitters' ``progress``. Any thread may count steps.

    A thread of its own redraws the line, so the clock runs on through a long calculation.
    """

    def __init__(self, wanted: bool | None) -> None:
        automatic, self._bar = wanted is None, None
        if automatic:
            watched = "ipykernel" in sys.modules or _is_terminal()
            wanted = watched and threading.current_thread() is threading.main_thread()
        if wanted and sys.stderr is not None:
            self._bar = tqdm(
                total=0,
                desc="Starting",
                unit="step",
                bar_format=_NO_STEPS,
                miniters=0,
                mininterval=0,
                delay=_DELAY if automatic else 0,
                leave=not automatic,
            )
        self._lock, self._finished = threading.Lock(), threading.Event()
        self._steps = 0  # since the last redrawing

    def __enter__(self) -> Self:
        if self._bar is not None:
            with suppress(RuntimeError):  # Python starts no thread while it shuts down
                threading.Thread(target=self._tick, daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._finished.set()
        if self._bar is not None:
            self.stage("Stopped" if any(error) else "Finished")
            with self._lock:
                self._bar.close()

    def stage(self, name: str) -> None:
        """Begin a stage. It shows a bar only if some steps are planned for it."""
        if (bar := self._bar) is not None:
            with self._lock:
                self._draw()  # as the last stage ended
                bar.desc, bar.bar_format = name, _NO_STEPS
                bar.total = bar.n = bar.last_print_n = 0
                self._draw()

    def plan(self, steps: int) -> None:
        """Add to the work that this stage expects."""
        if self._bar is not None:
            with self._lock:
                self._bar.total, self._bar.bar_format = self._bar.total + steps, None

    def count(self, steps: int) -> None:
        """Record some of that work as done."""
        with self._lock:
            self._steps += steps

    def _tick(self) -> None:
        while not self._finished.wait(_TICK):
            with self._lock:
                self._draw()

    def _draw(self) -> None:
        assert self._bar is not None
        self._bar.update(self._steps)
        self._steps = 0


def _is_terminal() -> bool:
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # missing, minimal or closed
        return False
