"""The progress bar, and the words for each stage of the work."""

import sys
import threading
import time
from collections.abc import Callable
from enum import StrEnum
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

PATIENCE_SECONDS = 2.0


class Stage(StrEnum):
    """The stages of a search."""

    DRAWN = "Fitting"
    WARM = "Starting from the other models' clusters"
    MOVED = "Moving components"
    CARRIED_OVER = "Refitting"
    FINALISTS = "Comparing the best starts"
    FINISHING = "Finishing"


class Progress:
    """A progress bar. With `show=None` it appears only for long work at a terminal or notebook."""

    def __init__(self, show: bool | None) -> None:
        # Without ipywidgets, rich would put a warning in a notebook in place of the bar.
        notebook = "ipykernel" in sys.modules and find_spec("ipywidgets") is not None
        watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._enabled = watched if show is None else show
        self._transient = show is None
        self._appear_at = time.monotonic() + (0 if show else PATIENCE_SECONDS)
        self._lock = threading.Lock()
        self._bar: rich.progress.Progress | None = None

    def close(self) -> None:
        with self._lock:
            self._enabled = False
            if self._bar is not None:
                self._bar.stop()

    def stage(self, description: str, total: int) -> Callable[[int], None]:
        """Begin a stage of `total` runs, and return a function that counts finished runs."""
        done = 0
        task = None

        def advance(count: int) -> None:
            nonlocal done, task
            with self._lock:
                done += count
                if self._enabled and time.monotonic() >= self._appear_at:
                    self._bar = self._bar or self._open()
                    task = self._bar.add_task(description, total=total) if task is None else task
                    self._bar.update(task, completed=done)

        return advance

    def _open(self) -> "rich.progress.Progress":
        from rich import progress
        from rich.console import Console

        columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn()
        bar = progress.Progress(
            *columns,
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=self._transient,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        bar.start()
        return bar
