"""A progress bar that appears only once a fit has taken more than a moment."""

import math
import threading
import time
from datetime import timedelta
from typing import Any, Self

PATIENCE = 1.5


class ProgressBar:
    """A context manager, and the callback that INLA reports to."""

    def __init__(self, enabled: bool) -> None:
        self._timer = threading.Timer(PATIENCE, self._show) if enabled else None
        self._lock = threading.Lock()
        self._bar: Any = None
        self._stage, self._done = "Preparing the model", 0
        self._total: int | None = None
        self._started = time.monotonic()

    def __enter__(self) -> Self:
        if self._timer is not None:
            self._timer.daemon = True
            self._timer.start()
        return self

    def __exit__(self, *details: object) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if self._bar is not None:
            self._bar.stop()

    def __call__(self, stage: str, steps: int, left: int) -> None:
        with self._lock:
            self._stage, self._done = stage, self._done + steps
            self._total = self._done + left
            if self._bar is not None:
                self._bar.update(self._bar.task_ids[0], **self._state())

    def _state(self) -> dict[str, Any]:
        """The steps to come are taken to last as long as those so far."""
        left = ""
        if self._total is not None and 0 < self._done < self._total:
            seconds = (time.monotonic() - self._started) * (self._total / self._done - 1)
            left = f"about {timedelta(seconds=math.ceil(seconds))} left"
        return {
            "description": self._stage,
            "total": self._total,
            "completed": self._done,
            "left": left,
        }

    def _show(self) -> None:
        from rich import progress
        from rich.console import Console

        with self._lock:
            self._bar = progress.Progress(
                "INLA: {task.description}",
                progress.BarColumn(),
                progress.TimeElapsedColumn(),
                "{task.fields[left]}",
                console=Console(stderr=True),
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(**self._state())
            self._bar.start()
