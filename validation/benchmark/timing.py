"""The stopwatch for every Python contestant. peers/spatialreg.R has its twin."""

import json
import time
from collections.abc import Callable
from typing import Any

MOST_RUNS, ENOUGH_SECONDS, LONG_SECONDS = 10, 1.5, 6.0


def timed[T](job: Callable[[], T]) -> tuple[float, T]:
    started = time.perf_counter()
    outcome = job()
    return time.perf_counter() - started, outcome


def best_time[T](job: Callable[[], T]) -> tuple[float, T]:
    """The shortest of up to ten runs, and the last outcome. Only a long job runs just once."""
    times: list[float] = []
    while True:
        seconds, outcome = timed(job)
        times.append(seconds)
        if seconds > LONG_SECONDS or len(times) == MOST_RUNS or sum(times[1:]) > ENOUGH_SECONDS:
            return min(times), outcome
        del outcome  # it would count towards the next run's peak memory


def announce(figures: dict[str, Any]) -> None:
    print("\n" + json.dumps(figures, default=float), flush=True)
