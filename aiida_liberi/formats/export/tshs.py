"""H(T) and S(T) as SIESTA's ``.TSHS`` file (version 1), which sisl and TBtrans read."""

from collections.abc import Iterator

import numpy as np

from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, real_array
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.sparse import RYDBERG
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.safe_write import replacing

_VACUUM = 40.0  # bohr between the images along a direction that is not periodic


def write_tshs(run: Run, path: PathLike, correction: CellMatrices | None = None, fermi: float = 0.0) -> None:
    """Write the run's H(T) + `correction` and its S(T), with the functions in the run's own order.

    `correction` is (spins, cells, n, n), and it and `fermi` are in hartree. H is written unshifted, and sisl
    subtracts `fermi` as it reads it.
    """
    hamiltonian = run.hamiltonian_cells
    if correction is not None:
        wanted = (run.spins, len(correction.cells), run.system.size, run.system.size)
        if correction.values.shape != wanted:
            raise InputError(
                f"the correction has shape {correction.values.shape}, but this run needs {wanted}"
            )
        hamiltonian = CellMatrices.summed(hamiltonian, correction)
    overlap = CellMatrices.summed(
        run.overlap_cells, CellMatrices(hamiltonian.cells, 0 * hamiltonian.values[0])
    )
    hamiltonian = CellMatrices.summed(
        hamiltonian, CellMatrices(overlap.cells, np.zeros((run.spins, *overlap.values.shape)))
    )
    records = _records(run, overlap, hamiltonian.values / RYDBERG, float(real_array(fermi, "fermi")))
    with replacing(path) as temporary, open(temporary, "wb") as file:
        for record in records:
            marker = len(record).to_bytes(4, "little")
            file.write(marker + record + marker)


def _records(run: Run, overlap: CellMatrices, hamiltonian: FloatArray, fermi: float) -> Iterator[bytes]:
    """The Fortran records of the file. `hamiltonian` is in rydberg, on the cells of `overlap`."""
    system, size = run.system, run.system.size
    # SIESTA numbers the cells of a supercell with the first axis fastest, each as 0, 1, ..., -2, -1.
    reach = np.abs(overlap.cells).max(axis=0)
    supercell = 2 * reach + 1
    translations = (np.indices(supercell[::-1]).reshape(3, -1).T[:, ::-1] + reach) % supercell - reach
    images = np.ravel_multi_index(tuple(overlap.cells.T), supercell, mode="wrap", order="F")
    order = np.argsort(images)
    stored = ((overlap.values != 0) | hamiltonian.any(axis=0))[order].swapaxes(0, 1)  # (row, cell, column)
    yield _integers(1)
    yield _integers([len(system.symbols), size, size * len(translations), run.spins, stored.sum()])
    yield _integers(supercell)
    yield _reals(_box(system)) + _reals(system.positions)
    yield _integers([0, 0, 0])  # not Γ only, not Γ only in transport, and not S alone
    yield _integers(np.eye(3)) + _reals(np.zeros(3))  # the k mesh and its shift
    yield _reals([fermi / RYDBERG, run.electrons, run.filling.temperature / RYDBERG])
    yield _integers([0, 0])  # the step of a dynamics, and the displaced atom
    yield _integers(system.offsets)
    yield _integers(stored.sum(axis=(1, 2)))
    columns = images[order, None] * size + np.arange(1, size + 1)
    yield from (_integers(columns[mask]) for mask in stored)
    for matrix in (overlap.values, *hamiltonian):
        yield from (_reals(matrix[order, row][mask]) for row, mask in enumerate(stored))
    yield _integers(translations)


def _box(system: System) -> FloatArray:
    """The cell, in which each direction that is not periodic gets a perpendicular vector with vacuum."""
    from ase.geometry import complete_cell

    periodic = np.array(system.pbc)
    box = complete_cell(lattice_vectors(system))
    box[~periodic] *= np.ptp(system.positions @ box[~periodic].T, axis=0)[:, None] + _VACUUM
    return np.asarray(box)


def _integers(values: object) -> bytes:
    return np.asarray(values, "<i4").tobytes()


def _reals(values: object) -> bytes:
    return np.asarray(values, "<f8").tobytes()
