"""SIESTA's density matrix, in ``.DM`` or ``.TSDE``."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.binary import Records
from aiida_liberi.formats.runs.siesta.matrices import SiestaMatrices, read_pattern
from aiida_liberi.formats.runs.siesta.names import companion

_COUNT_ERROR = 1e-4  # of the electrons: ten times SIESTA's DM.NormalizationTolerance
_LARGEST_ELEMENT = 1e6
_HEADER_SIZES = (8, 20)  # bytes: the orbitals and the spins, and from version 4.1 on the supercell too


def stored_density(path: Path, content: SiestaMatrices) -> list[FloatArray]:
    """For each spin, the electrons' D on the elements of a matrix file. It is empty if no stored one fits them.

    One that does not fit is left by another run, or damaged. The density can be made again without it.
    """
    if _fits(content.density, content):
        return content.density
    for suffix in ("DM", "TSDE"):
        if found := companion(path, suffix):
            with suppress(InputError):
                if _fits(density := _read_density(found, content), content):
                    return density
    return []


def _read_density(path: Path, content: SiestaMatrices) -> list[FloatArray]:
    file = Records(path)
    if (length := file.next_size()) not in _HEADER_SIZES:
        return []
    size, spins, *supercell = file.array("i4", length // 4, "the sizes").tolist()
    if (size, spins) != (content.size, content.components):
        return []
    if supercell and content.supercell and tuple(supercell) != content.supercell:
        return []
    counts, rows, columns, images = read_pattern(file, size, int(content.images.max(initial=0)) + 1)
    matrices = [file.rows("f8", counts, "the density matrix").astype(float) for _ in range(spins)]
    stored = (images * size + columns) * size + rows
    wanted = (content.images * size + content.columns) * size + content.rows
    if np.array_equal(stored, wanted):
        return matrices
    if not np.array_equal(np.sort(stored), np.sort(wanted)):
        return []
    places = np.empty(len(wanted), np.int64)
    places[np.argsort(wanted)] = np.argsort(stored)
    return [matrix[places] for matrix in matrices]


def _fits(density: list[FloatArray], content: SiestaMatrices) -> bool:
    """Whether the matrices are sound, and hold the run's electrons."""
    if not density or not all((np.abs(matrix) < _LARGEST_ELEMENT).all() for matrix in density):
        return False
    electrons = sum(float(matrix @ content.values[0]) for matrix in density)
    return abs(electrons - content.electrons) <= _COUNT_ERROR * content.electrons
