"""OpenMX's binary ``.scfout`` file: version 0 (OpenMX 3.8 and before) and version 3 (3.9 on)."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.binary import MAX_FUNCTIONS, Stream
from aiida_liberi.formats.runs.sparse import MAX_TRANSLATION, ListedBlocks
from aiida_liberi.machine.capacity import MAX_ATOMS

_TEXT_RECORD = 256  # bytes


@dataclass(frozen=True, eq=False, kw_only=True)
class Scfout:
    """The content of a ``.scfout`` file, in bohr and hartree.

    Attributes
    ----------
    sizes
        The number of functions on each atom.
    matrices
        S, and then H for each spin. A non-collinear run has the four real parts of its H here.
    density
        The density matrix of each spin, with occupations from 0 to 1.
    solver
        OpenMX's number for the method that gave the density.
    kelvin
        The electronic temperature.
    echo
        The input file, which alone names the species and the functional.
    """

    cell: FloatArray
    positions: FloatArray
    sizes: IntArray
    matrices: ListedBlocks
    density: ListedBlocks
    electrons: float
    chemical_potential: float
    kelvin: float
    solver: int
    echo: bytes


def read_scfout(path: Path) -> Scfout:
    """Read the file, whose length must be exactly what its header implies."""
    file = Stream(path)
    atoms, version, spin_switch, listed_cells = _header(file)
    powers = (
        file.count(file.take("i4", 1, "the header")[0], 0, 100, "the order of the position") if version else 1
    )
    file.skip(32 * listed_cells, "the lattice translations")
    cells = file.take("i4", 4 * listed_cells, "the lattice translations").reshape(-1, 4)[:, 1:]
    cells = file.within(cells, -MAX_TRANSLATION, MAX_TRANSLATION, "a lattice translation")
    sizes = file.within(file.take("i4", atoms, "the atoms"), 1, 1000, "the number of an atom's orbitals")
    file.count(sizes.sum(), 1, MAX_FUNCTIONS, "the number of orbitals")
    counts = 1 + file.within(file.take("i4", atoms, "the atoms"), 0, 10**6, "the number of neighbours")
    partners = file.within(file.take("i4", counts.sum(), "the neighbours"), 1, atoms, "a neighbour") - 1
    images = file.within(
        file.take("i4", counts.sum(), "the neighbours"), 0, listed_cells - 1, "a cell's index"
    )
    # Each vector follows an unused number: three lattice vectors, three reciprocal ones, and the positions.
    vectors = file.take("f8", 4 * (6 + atoms), "the positions").reshape(-1, 4)[:, 1:].astype(float)
    owners = np.repeat(np.arange(atoms), counts)
    length = int((sizes[owners] * sizes[partners]).sum())
    hamiltonians = [file.take("f8", length, "the end of the Hamiltonian") for _ in range(spin_switch + 1)]
    file.skip(8 * length * 3 * (spin_switch == 3), "the end of the Hamiltonian")
    overlap = file.take("f8", length, "the end of the overlap matrix")
    # Version 3 has the momentum after the position operator, and the density's imaginary part after the real one.
    file.skip(8 * length * (3 * powers + (3 if version else 0)), "the end of the position operator")
    densities = [file.take("f8", length, "the end of the density matrix") for _ in range(spin_switch + 1)]
    file.skip(8 * length * (2 if version else 0), "the end of the density matrix")
    solver, numbers = file.take("i4", 1, "the solver")[0], file.take("f8", 10, "the number of electrons")
    records = file.take(f"S{_TEXT_RECORD}", file.take("i4", 1, "the input")[0], "the end of the input")
    file.finish()
    return Scfout(
        cell=vectors[:3],
        positions=vectors[6:],
        sizes=sizes,
        matrices=ListedBlocks(owners, partners, cells[images], [overlap, *hamiltonians]),
        density=ListedBlocks(owners, partners, cells[images], densities),
        electrons=float(numbers[8]),
        chemical_potential=float(numbers[0]),
        kelvin=float(numbers[1]),
        solver=int(solver),
        echo=b"".join(
            record.partition(b"\0")[0] for record in records.tolist()
        ),  # leftover memory follows a NUL
    )


def _header(file: Stream) -> tuple[int, int, int, int]:
    """The number of atoms, the version, the spin switch and the number of listed cells. It sets the byte order."""
    little = file.take("i4", 6, "the end of the header")
    for order, header in (("<", little), (">", little.byteswap())):
        atoms, code, *_, last_cell = header.tolist()
        if 0 < atoms <= MAX_ATOMS and 0 <= code < 64 and code % 4 != 2 and 0 <= last_cell < 2**24:
            if code // 4 not in (0, 3):
                raise InputError(
                    f"{file.name}: this is version {code // 4} of .scfout, but only 0 and 3 are known"
                )
            file.order = order
            return atoms, code // 4, code % 4, last_cell + 1
    raise file.damaged(f"it does not start as a .scfout of at most {MAX_ATOMS:,} atoms does")
