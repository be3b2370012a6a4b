"""Named arrays with metadata: densities, J and K, forces, RI factors and checkpoints."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.container import (
    File,
    creating,
    get_array,
    get_json,
    put_arrays,
    put_json,
    reading,
)
from aiida_liberi.formats.hdf5.inputs import put_system


def write_arrays(
    target: File,
    kind: str,
    arrays: Mapping[str, Any],
    metadata: Mapping[str, Any],
    system: System | None = None,
) -> None:
    """Write named arrays, JSON metadata and optionally the system, which `read_stored_system` reads back."""
    with creating(target, kind) as file:
        put_json(file, "metadata", dict(metadata))
        put_arrays(file.create_group("arrays"), dict(sorted(arrays.items())))
        if system is not None:
            put_system(file.create_group("system"), system)


def read_array(source: File, name: str, index: Any = ...) -> np.ndarray:
    """One array, checked against its checksum. With `index`, only that slice is read, and not checked."""
    with reading(source, None) as file:
        arrays = file["arrays"]
        if name not in arrays:
            raise InputError(f"there is no array {name!r}, only {', '.join(arrays)}")
        return get_array(arrays, name) if index is ... else np.asarray(arrays[name][index])


def read_arrays(source: File) -> dict[str, np.ndarray]:
    """All arrays of a file by name, each checked against its checksum."""
    with reading(source, None) as file:
        return {name: get_array(file["arrays"], name) for name in file["arrays"]}


def read_metadata(source: File) -> dict[str, Any]:
    """The JSON metadata that was written with the arrays."""
    with reading(source, None) as file:
        return get_json(file, "metadata")
