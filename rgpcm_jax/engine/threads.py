"""The threads that keep a CPU's cores busy."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from contextlib import closing
from typing import TypeVar

from rgpcm_jax.engine.hardware import Devices, computing_on
from rgpcm_jax.machine import MAX_THREADS, count_cores

Result = TypeVar("Result")

_current = threading.local()  # the `Threads` whose task this thread performs


def count_threads(devices: Devices) -> int:
    """Choose the number of threads. Several devices get one, to keep their programs in order."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return min(count_cores(), MAX_THREADS)


def run_in_threads(tasks: Sequence[Callable[[], Result]], devices: Devices) -> list[Result]:
    """Run tasks on threads, so that one task's Python work overlaps another's compiled programs."""
    with closing(Threads(devices)) as threads:
        return threads.run(tasks)


class Threads:
    """The threads of one call. XLA gives a small program one core, so threads fill the others.

    The caller's own thread only waits, so that Ctrl-C reaches it at once.
    """

    def __init__(self, devices: Devices) -> None:
        self.devices = devices
        self.size = count_threads(devices)
        self._stopped = threading.Event()
        self._parent = getattr(_current, "threads", None)
        # One more than `size`, for a task that hands out tasks of its own and waits.
        self._executor = ThreadPoolExecutor(self.size + 1, "rgpcm")
        self._cores = threading.Semaphore(self.size)

    def close(self) -> None:
        self._stopped.set()
        self._executor.shutdown(wait=False, cancel_futures=True)

    def check(self) -> None:
        """Raise `CancelledError` in a task whose call has failed or been interrupted."""
        if self._stopped.is_set():
            raise CancelledError
        if self._parent is not None:
            self._parent.check()

    def run(self, tasks: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run the tasks, `size` at a time."""

        def on_a_core(task: Callable[[], Result]) -> Result:
            with self._cores:
                return self._perform(task)

        return self._wait([self._executor.submit(on_a_core, task) for task in tasks])

    def lead(self, task: Callable[[], Result]) -> Result:
        """Run one task that calls `run` itself."""
        return self._wait([self._executor.submit(self._perform, task)])[0]

    def _perform(self, task: Callable[[], Result]) -> Result:
        self.check()
        _current.threads = self
        with computing_on(self.devices):
            return task()

    def _wait(self, futures: list) -> list:
        pending = set(futures)
        while pending:
            self.check()
            done, pending = wait(pending, 0.1, FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
