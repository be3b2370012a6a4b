"""Anderson's mixing, which speeds up the search for a fixed point x = g(x)."""

from collections import deque

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray


class Mixer:
    """Learns from the last `depth` steps how the residual g(x) - x follows x.

    `damping` is the share of the residual that is added where nothing has been learnt.
    """

    def __init__(self, damping: float, depth: int) -> None:
        self._damping = damping
        self._changes: deque[tuple[FloatArray, FloatArray]] = deque(maxlen=depth)  # of x and of the residual
        self._last: tuple[FloatArray, FloatArray] | None = None

    def next(self, given: FloatArray, produced: FloatArray) -> FloatArray:
        """The x to try next, now that `given` has led to `produced`."""
        x, residual = given.ravel(), (produced - given).ravel()
        if self._last is not None and (size := np.linalg.norm(residual - self._last[1])):
            self._changes.append(((x - self._last[0]) / size, (residual - self._last[1]) / size))
        self._last = x, residual
        if self._changes:
            moves, responses = map(np.array, zip(*self._changes, strict=True))
            # The small diagonal keeps steps that repeat each other from being blown up.
            weights = np.linalg.solve(
                responses @ responses.T + 1e-6 * np.eye(len(moves)), responses @ residual
            )
            x, residual = x - weights @ moves, residual - weights @ responses
        return (x + self._damping * residual).reshape(given.shape)

    def shift(self) -> None:
        """Note that g has been changed a little. What was learnt of its slope still serves."""
        self._last = None
