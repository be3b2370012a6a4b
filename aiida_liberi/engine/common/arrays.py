"""Names for array types, and the check of the numbers that users pass in."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from aiida_liberi.errors import InputError

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
ComplexArray = NDArray[np.complex128]


def real_array(values: ArrayLike, name: str) -> FloatArray:
    """A read-only float copy of `values`, which must be real and finite. Errors call them `name`."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers: {error}") from None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise InputError(
            f"{name} must be finite, but there is a NaN or an infinity at index {where.tolist()}"
        )
    array.flags.writeable = False
    return array
