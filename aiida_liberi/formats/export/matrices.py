"""J, K, energies and forces, as ``.npz``."""

import os
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.conventions import Convention
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.safe_write import replacing

_MATRICES = ("J", "K", "D", "density")
_ARRAYS_VERSION = 1


def export_arrays(
    system: System, arrays: Mapping[str, ArrayLike], path: PathLike, convention: str = "standard"
) -> None:
    """Write J, K, energies and forces to ``.npz``, with the labels of the functions.

    `arrays` are in the standard order. Those named J, K, D and density are put into `convention`.
    """
    if not os.fspath(path).lower().endswith(".npz"):
        raise InputError(f"{path}: J, K and forces are several arrays, so the file must end in .npz")
    order = Convention(system, convention)
    content = {name: order.apply(array) if name in _MATRICES else array for name, array in arrays.items()}
    content |= {"labels": order.labels, "convention": order.name, "format_version": _ARRAYS_VERSION}
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **content)  # type: ignore[arg-type]
