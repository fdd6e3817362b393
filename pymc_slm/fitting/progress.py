"""A progress bar that appears only once a fit has taken more than a moment."""

import threading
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

    def __call__(self, stage: str, steps: int, total: int | None) -> None:
        with self._lock:
            changed = stage != self._stage
            self._stage, self._total, self._done = stage, total, steps + self._done * (not changed)
            if self._bar is not None:
                if changed:
                    self._bar.remove_task(self._bar.task_ids[0])
                    self._bar.add_task(stage, total=total)
                self._bar.update(self._bar.task_ids[0], completed=self._done)

    def _show(self) -> None:
        from rich import progress
        from rich.console import Console

        with self._lock:
            self._bar = progress.Progress(
                "INLA: {task.description}",
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(self._stage, total=self._total, completed=self._done)
            self._bar.start()
