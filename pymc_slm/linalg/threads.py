"""Sharing objects and cores between threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


class Guarded:
    """An object with a lock, which its pickles and copies do not share."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.RLock())


class lazy[T]:
    """A cached property of a `Guarded` object, which only one thread computes."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Guarded | None, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        with instance._lock:
            if self.name not in vars(instance):
                vars(instance)[self.name] = self.compute(instance)
            return vars(instance)[self.name]


_MOST_THREADS = 2
_threads = ContextVar("threads", default=_MOST_THREADS)
_limit_lock = threading.Lock()
_limits: list[ExitStack] = []


@cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The setting is global, so the last user to leave restores it."""
    with _limit_lock:
        stack = ExitStack()
        if not _limits:  # only as a context does it let another thread set the limit afterwards
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        _limits.append(stack)
    try:
        yield
    finally:
        with _limit_lock:
            _limits.pop().close()


@contextmanager
def using_cores(cores: int | None) -> Iterator[None]:
    """Within this thread, keep `map_in_threads` to that many cores. Other fits are unaffected."""
    token = _threads.set(min(cores or _MOST_THREADS, _MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def map_in_threads[A, B](function: Callable[[A], B], items: Sequence[A]) -> list[B]:
    """The function of each item, in as many threads as `using_cores` allows."""
    if _threads.get() < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(function, items))


def evaluate(function: Callable[[float], float], points: Sequence[float], n: int) -> list[float]:
    """Apply a function that factors an n x n matrix, in two threads where that pays."""
    with single_threaded_blas():
        if n < 5000 or len(points) < 2:
            return [function(point) for point in points]
        return map_in_threads(function, points)
