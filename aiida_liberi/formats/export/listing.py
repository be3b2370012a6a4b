"""The sparse text list: one line for each set of integrals that are equal by swapping indices."""

from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.formats.hdf5.integrals import IntegralsFile
from aiida_liberi.formats.hdf5.permutations import unique_in_block

FORMAT_VERSION = 1
_CELLS = [f"{function}{axis}" for function in "jkl" for axis in (1, 2, 3)]
_DERIVATIVES = [f"d/d{function}{axis}" for function in "ijkl" for axis in "xyz"]


def write_rows(file: TextIO, row: str, table: FloatArray) -> None:
    """Write each row of a table with the %-format `row`. This is several times faster than `numpy.savetxt`."""
    file.write(row * len(table) % tuple(table.ravel().tolist()))


def write_listing(
    path: Path, source: IntegralsFile, convention: Convention, threshold: float, derivatives: bool = False
) -> None:
    """Write the integrals, or their derivatives, that are larger than `threshold`."""
    system = source.system
    whole, real = ["i", "j", "k", "l", *_CELLS * system.periodic], _DERIVATIVES if derivatives else ["value"]
    row = " ".join(["%d"] * len(whole) + ["%.16e"] * len(real)) + "\n"
    with open(path, "w", encoding="utf-8", errors="backslashreplace") as file:
        for line in (*_header(source, convention, threshold, derivatives), " ".join(whole + real)):
            # A label is the user's text, and must not start a line of its own.
            file.write(f"# {' '.join(line.split())}\n")
        for atoms, cells, block in source.blocks(derivatives):
            values = block.reshape(len(real), *block.shape[-4:])
            keep = unique_in_block(atoms, cells, block.shape[-4:]) & (np.abs(values).max(axis=0) > threshold)
            indices = convention.inverse[np.argwhere(keep) + system.offsets[list(atoms)]]
            values = (values[:, keep] * convention.signs[indices].prod(axis=1)).T
            if system.periodic:
                indices = np.column_stack([indices, np.tile(cells.ravel(), (len(indices), 1))])
            elif not derivatives:
                indices = _canonical(indices)
            write_rows(file, row, np.column_stack([indices, values]))


def _canonical(indices: IntArray) -> IntArray:
    """Reorder each row (i, j, k, l) so that i ≥ j, k ≥ l and (i, j) ≥ (k, l). The integral is unchanged."""
    pairs = np.sort(indices.reshape(-1, 2, 2))[..., ::-1]
    (i, j), (k, l) = pairs.transpose(1, 2, 0)
    swap = (i < k) | ((i == k) & (j < l))
    return np.where(swap[:, None, None], pairs[:, ::-1], pairs).reshape(-1, 4)


def _header(
    source: IntegralsFile, convention: Convention, threshold: float, derivatives: bool
) -> Iterator[str]:
    """The comment lines at the top of the file, without their ``#``."""
    system, settings = source.system, source.report["settings"]
    what = "derivatives of (ij|kl) in hartree/bohr" if derivatives else "integrals (ij|kl) in hartree"
    yield f"aiida-liberi: {what}, one of each eight equal ones, with indices from 0"
    yield f"format_version = {FORMAT_VERSION}"
    yield f"functions = {system.size}"
    yield f"convention = {convention.name}"
    yield f"tolerance = {settings['tolerance']:g}"
    yield f"omega = {settings.get('omega') or 0!r}"
    if settings.get("omega"):
        yield f"kernel = {settings.get('kernel', 'erfc')}"
    yield f"threshold = {threshold:g}"
    for axis, vector in enumerate([] if system.cell is None else system.cell.tolist(), 1):
        yield f"lattice vector {axis} in bohr = {' '.join(map(repr, vector))}"
    for i, label in enumerate(convention.labels):
        yield f"function {i} = {label}"
