"""Anderson's mixing, which speeds up the search for a fixed point x = g(x)."""

from collections import deque

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray

_DIAGONAL = 1e-6  # keeps steps that repeat each other from being blown up


class Mixer:
    """Learns from the last `depth` steps how the residual g(x) - x follows x.

    `damping` is the share of the residual that is added where nothing has been learnt. What is learnt only guides
    the steps, so it is kept in single precision, which halves its memory.
    """

    def __init__(self, damping: float, depth: int) -> None:
        self._damping = damping
        self._moves: deque[np.ndarray] = deque(maxlen=depth)  # the changes of the plainly mixed x
        self._responses: deque[np.ndarray] = deque(
            maxlen=depth
        )  # and those of the residual, with a norm of 1
        self._last: tuple[FloatArray, np.ndarray] | None = None

    def next(self, given: FloatArray, produced: FloatArray) -> FloatArray:
        """The x to try next, now that `given` has led to `produced`."""
        mixed = (produced - given).ravel()
        residual = mixed.astype(np.float32)
        mixed *= self._damping
        mixed += given.ravel()
        if self._last is not None:
            self._learn(mixed - self._last[0], residual - self._last[1])
        self._last = mixed, residual
        result = mixed.copy()
        if self._responses:
            products = np.array([[_dot(a, b) for b in (*self._responses, residual)] for a in self._responses])
            weights = np.linalg.solve(products[:, :-1] + _DIAGONAL * np.eye(len(products)), products[:, -1])
            for weight, move in zip(weights.astype(np.float32), self._moves, strict=True):
                result -= weight * move
        return result.reshape(given.shape)

    def shift(self) -> None:
        """Note that g has been changed a little. What was learnt of its slope still serves."""
        self._last = None

    def _learn(self, move: FloatArray, response: np.ndarray) -> None:
        if size := _dot(response, response) ** 0.5:
            move /= size
            self._moves.append(move.astype(np.float32))
            self._responses.append(response / np.float32(size))


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """The scalar product of two vectors, summed in double precision."""
    return float(np.einsum("i,i->", a, b, dtype=float))
