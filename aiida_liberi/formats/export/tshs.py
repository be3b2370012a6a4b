"""H(T) and S(T) as SIESTA's ``.TSHS`` file (version 1), which sisl and TBtrans read."""

from collections.abc import Iterator

import numpy as np

from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.pattern import MISSING
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray, real_array
from aiida_liberi.engine.lattice import lattice_vectors
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.siesta.tshs import EXPORT_MARK
from aiida_liberi.formats.runs.sparse import RYDBERG
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.safe_write import replacing

_VACUUM = 40.0  # bohr between the images along a direction that is not periodic
_LARGEST_INTEGER = 2**31 - 1


def write_tshs(run: Run, path: PathLike, correction: Blocks | None = None, fermi: float = 0.0) -> None:
    """Write the run's H(T) + `correction` and its S(T), with the functions in the run's own order.

    `correction` is in the standard order, and it and `fermi` are in hartree. H is written unshifted, and sisl
    subtracts `fermi` as it reads it. The file is marked, so that it is never read back as a run.
    """
    terms = [run.hamiltonian_blocks]
    if correction is not None:
        if not np.array_equal(correction.pattern.sizes, terms[0].pattern.sizes):
            raise InputError("the correction belongs to other atoms or orbitals than this run has")
        if len(correction) != run.spins:
            raise InputError(f"the correction has {len(correction)} spins, but this run needs {run.spins}")
        terms.append(correction)
    records = _records(_Rows(run, terms), float(real_array(fermi, "fermi")))
    with replacing(path) as temporary, open(temporary, "wb") as file:
        for record in records:
            marker = len(record).to_bytes(4, "little")
            file.write(marker + record + marker)


class _Rows:
    """The sparse rows of S and of H, which is the sum of some terms. They are made for one atom at a time.

    A column is a function in a cell of a supercell. SIESTA numbers those cells with the first axis fastest, each
    as 0, 1, ..., -2, -1.
    """

    def __init__(self, run: Run, terms: list[Blocks]) -> None:
        self.run = run
        self._terms = terms
        self._pattern = run.overlap_blocks.pattern.union(*(term.pattern for term in terms))
        self.supercell = 2 * np.abs(self._pattern.cells).max(axis=0) + 1
        self._images = np.ravel_multi_index(
            tuple(self._pattern.cells.T), self.supercell, mode="wrap", order="F"
        )

    def __iter__(self) -> Iterator[tuple[IntArray, FloatArray]]:
        """For each row, the columns that are not zero, from 1, and there S and each spin's H in rydberg."""
        pattern = self._pattern
        for atom in range(len(pattern.sizes)):
            links = np.arange(pattern.rows[atom], pattern.rows[atom + 1])
            links = links[np.argsort(self._images[links], kind="stable")]
            widths = pattern.sizes[pattern.second[links]]
            skipped = pattern.offsets[pattern.second[links]] - (np.cumsum(widths) - widths)
            functions = np.arange(widths.sum()) + np.repeat(skipped, widths)
            columns = np.repeat(self._images[links], widths) * pattern.functions + functions + 1
            overlap = self._strip(self.run.overlap_blocks, links, functions)
            hamiltonian = sum(self._strip(term, links, functions) for term in self._terms)
            for values in np.concatenate([overlap, hamiltonian / RYDBERG]).swapaxes(0, 1):
                stored = values.any(axis=0)
                yield columns[stored], values[:, stored]

    def translations(self) -> IntArray:
        """The T of each cell of the supercell."""
        reach = self.supercell // 2
        return np.asarray(
            (np.indices(self.supercell[::-1]).reshape(3, -1).T[:, ::-1] + reach) % self.supercell - reach
        )

    def _strip(self, matrices: Blocks, links: IntArray, functions: IntArray) -> FloatArray:
        """The blocks of one atom's links side by side, as (matrices, rows, columns) in the run's order.

        `functions` are those of the links' second atoms, one for each column.
        """
        pattern = self._pattern
        order = self.run.order
        atom = pattern.first[links[0]]
        second = pattern.second[links]
        rows = np.arange(pattern.offsets[atom], pattern.offsets[atom + 1])
        found = np.repeat(matrices.pattern.find(atom, second, pattern.cells[links]), pattern.sizes[second])
        present = found != MISSING
        owners = matrices.pattern.second[found[present]]
        functions = functions[present]
        top_row = matrices.pattern.starts[found[present]] + order.order[functions] - pattern.offsets[owners]
        places = top_row + np.outer(order.order[rows] - rows[0], pattern.sizes[owners])
        strip = np.zeros((len(matrices), len(rows), len(found)))
        strip[..., present] = matrices.values[:, places] * np.outer(order.signs[rows], order.signs[functions])
        return strip


def _records(rows: _Rows, fermi: float) -> Iterator[bytes]:
    """The Fortran records of the file."""
    run = rows.run
    system = run.system
    counts = [len(columns) for columns, _ in rows]
    all_functions = system.size * int(rows.supercell.prod())
    if max(sum(counts), all_functions) > _LARGEST_INTEGER:
        raise InputError(
            f"{run.name} has more elements or cells than the 32-bit integers of a .TSHS can count"
        )
    yield _integers(1)
    yield _integers([len(system.symbols), system.size, all_functions, run.spins, sum(counts)])
    yield _integers(rows.supercell)
    yield _reals(_box(system)) + _reals(system.positions)
    yield _integers([0, 0, 0])  # not Γ only, not Γ only in transport, and not S alone
    yield _integers(np.eye(3)) + _reals(np.zeros(3))  # the k mesh and its shift
    yield _reals([fermi / RYDBERG, run.electrons, run.filling.temperature / RYDBERG])
    yield EXPORT_MARK
    yield _integers(system.offsets)
    yield _integers(counts)
    yield from (_integers(columns) for columns, _ in rows)
    for matrix in range(1 + run.spins):
        yield from (_reals(values[matrix]) for _, values in rows)
    yield _integers(rows.translations())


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
