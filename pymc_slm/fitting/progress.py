"""A progress bar that appears only once a fit has taken more than a moment."""

import math
import threading
from typing import Self

from rich import progress
from rich.console import Console

PATIENCE = 1.5


class ProgressBar:
    """A context manager, and the callback that INLA reports to."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._timer = enabled, threading.Timer(PATIENCE, self._show)
        self._bar = progress.Progress(
            "INLA: {task.description}",
            progress.BarColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            speed_estimate_period=math.inf,  # one step of a large model can take minutes
            redirect_stdout=False,
            redirect_stderr=False,
            disable=True,
        )
        self._bar.add_task("Preparing the model", total=None)

    def __enter__(self) -> Self:
        if self._enabled:
            self._timer.daemon = True
            self._timer.start()
        return self

    def __exit__(self, *details: object) -> None:
        if self._enabled:
            self._timer.cancel()
            self._timer.join()
        if not self._bar.disable:
            self._bar.stop()

    def __call__(self, stage: str, steps: int, left: int) -> None:
        (task,) = self._bar.tasks
        # Given a new total, `update` would forget the speed so far.
        task.total, task.finished_time = task.completed + steps + left, None
        self._bar.update(task.id, description=stage, advance=steps)

    def _show(self) -> None:
        self._bar.disable = False
        self._bar.start()
