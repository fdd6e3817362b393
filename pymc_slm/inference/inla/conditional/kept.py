"""Solutions that are held, so that one serves the rule, the audit, the marginals and the draws."""

from collections.abc import Callable, Iterable
from threading import Lock

import numpy as np

from pymc_slm.inference.inla.conditional.sites import Approximation

MOST_BYTES = 500_000_000


class Kept:
    """At most `room` of them: the latest points of the evidence, and the earliest nodes."""

    def __init__(self, room: int) -> None:
        self._room, self._lock = room, Lock()
        self._points, self._nodes = dict[bytes, Approximation](), dict[bytes, Approximation]()

    def offer(self, theta: np.ndarray, found: Approximation) -> None:
        """A point that may become a node."""
        with self._lock:
            self._points[theta.tobytes()] = found
            if len(self._points) + len(self._nodes) > self._room:
                del self._points[next(iter(self._points))]

    def node(
        self, theta: np.ndarray, solve: Callable[[Approximation | None], Approximation]
    ) -> Approximation:
        """`solve` is given what was offered at this theta, if anything."""
        if (found := self._nodes.get(key := theta.tobytes())) is None:
            found = solve(self._points.pop(key, None))
            with self._lock:
                self._nodes[key] = found
                if len(self._nodes) > self._room:  # the latest stays, for whoever asks next
                    del self._nodes[list(self._nodes)[-min(len(self._nodes), 2)]]
        return found

    def only(self, thetas: Iterable[np.ndarray]) -> None:
        wanted = {theta.tobytes() for theta in thetas}
        for held in (self._points, self._nodes):
            for key in set(held) - wanted:
                del held[key]
