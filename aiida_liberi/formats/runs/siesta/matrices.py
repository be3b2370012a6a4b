"""What SIESTA's matrix files hold, the records that they share, and ``.HSX`` of versions 0 to 2."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.pseudopotentials.ion_arrays import ArrayTables
from aiida_liberi.formats.runs.binary import MAX_FUNCTIONS, Checks, Records
from aiida_liberi.formats.runs.siesta.mesh import Mesh
from aiida_liberi.formats.runs.sparse import MAX_TRANSLATION, RYDBERG, Elements
from aiida_liberi.machine.capacity import MAX_ATOMS

_LABEL_BYTES = 20
HARTREES_IN_EV = (27.2116, 27.211386245988)  # before version 5, and since
_SAME_FERMI_LEVEL = 1e-4  # eV: version 4.0 prints four decimals
_ABSURD_FERMI_LEVEL = 1e6  # hartree


@dataclass(frozen=True, eq=False, kw_only=True)
class SiestaMatrices:
    """The content of a matrix file. Lengths are in bohr, and all indices count from 0.

    Attributes
    ----------
    sizes
        The number of functions on each atom.
    rows, columns, images
        The place of each element: its two functions, and the row of `cells` with the second one's cell.
    values
        The elements of S, and then those of each spin component of H in rydberg.
    density
        Those of each spin's density matrix, which counts electrons, if that is known.
    folded
        Whether the file has one block alone, the sum over all cells.
    temperature
        The width of the smearing, in hartree.
    stored_fermi
        The Fermi level in hartree, or 0 if the file has none.
    may_be_shifted, shifts_fixed_spin
        Whether such a file may hold a shifted down H for a fixed moment, and whether it is known to.
    mesh, supercell
        The k mesh, and the number of images along each axis.
    cells, cell, positions
        The lattice translations and the geometry. Version 0 of ``.HSX`` has none, but `vectors` instead.
    vectors
        For each element, the vector from its first atom to its second.
    labels, valences, species
        The label and the valence charge of each species, and the species of each atom. ``.TSHS`` has none.
    atomic_numbers
        Those of the atoms, in version 0 of ``.TSHS``.
    ions, transport
        The tables of each species, and whether transiesta made the run. Only ``.nc`` has them.
    """

    sizes: IntArray
    rows: IntArray
    columns: IntArray
    images: IntArray
    values: list[np.ndarray]
    folded: bool
    electrons: float
    temperature: float
    density: list[FloatArray] = field(default_factory=list)
    stored_fermi: float = 0.0
    may_be_shifted: bool = True
    shifts_fixed_spin: bool = False
    mesh: Mesh | None = None
    supercell: tuple[int, ...] = ()
    cells: IntArray | None = None
    cell: FloatArray | None = None
    positions: FloatArray | None = None
    vectors: np.ndarray | None = None
    labels: list[str] = field(default_factory=list)
    valences: list[float] = field(default_factory=list)
    species: list[int] = field(default_factory=list)
    atomic_numbers: list[int] = field(default_factory=list)
    ions: list[ArrayTables] = field(default_factory=list)
    transport: bool = False

    @property
    def size(self) -> int:
        """The number of functions in the cell."""
        return int(self.sizes.sum())

    @property
    def components(self) -> int:
        """The number of spin components of H."""
        return len(self.values) - 1

    @property
    def lacks_fermi_level(self) -> bool:
        """Whether the file has the huge number that stands for the Fermi level until SIESTA has found one."""
        return abs(self.stored_fermi) > _ABSURD_FERMI_LEVEL

    @property
    def fermi(self) -> float | None:
        """The Fermi level in hartree, if the file has one."""
        return self.stored_fermi if 0 < abs(self.stored_fermi) <= _ABSURD_FERMI_LEVEL else None

    def has_fermi_level(self, printed: float) -> bool:
        """Whether the file's Fermi level is one that SIESTA printed in eV."""
        own = self.fermi
        return own is not None and any(
            abs(own * unit - printed) < _SAME_FERMI_LEVEL for unit in HARTREES_IN_EV
        )

    def matrices(self) -> Elements:
        """S, each spin's H in hartree, and then any density matrices with occupations from 0 to 1."""
        assert self.cells is not None
        occupation = self.components / 2  # of an electron
        units = [1.0, *(RYDBERG for _ in self.values[1:]), *(occupation for _ in self.density)]
        return Elements(
            self.cells, self.images, self.rows, self.columns, [*self.values, *self.density], units
        )


def read_hsx(path: Path) -> SiestaMatrices:
    """Read an ``.HSX`` file. Version 0 starts with four numbers, and the later ones with their version."""
    file = Records(path)
    if file.next_size() == 16:
        return _read_hsx_0(file)
    if (version := file.array("i4", 1, "the version")[0]) not in (1, 2):
        raise InputError(f"{path}: this is version {version} of .HSX, but only 0, 1 and 2 are known")
    kind = "f8" if file.array("i4", 1, "the precision")[0] else "f4"
    atoms, size, spins, kinds, *supercell = file.array("i4", 7, "the sizes").tolist()
    check_sizes(file, atoms, size, spins)
    images = image_count(file, supercell)
    cell, (fermi, electrons, temperature) = file.record("the cell", ("f8", 9), ("f8", 3))
    cells, positions, species, ends = file.record(
        "the atoms", ("i4", 3 * images), ("f8", 3 * atoms), ("i4", atoms), ("i4", atoms)
    )
    labels, valences, functions = _species(file, kinds)
    for count in functions:
        file.array("i4", 3 * count, "the quantum numbers")
    mesh = Mesh.of(*file.record("the k mesh", ("i4", 9), ("f8", 3))) if version == 2 else None
    counts, rows, columns, image = read_pattern(file, size, images)
    *hamiltonians, overlap = (file.rows(kind, counts, "the matrices") for _ in range(spins + 1))
    file.finish()
    return SiestaMatrices(
        sizes=atom_sizes(file, np.append(0, ends), size),
        rows=rows,
        columns=columns,
        images=image,
        values=[overlap, *hamiltonians],
        folded=images == 1,
        electrons=float(electrons),
        temperature=float(temperature) * RYDBERG,
        stored_fermi=float(fermi) * RYDBERG,
        shifts_fixed_spin=True,
        mesh=mesh,
        supercell=tuple(supercell),
        cells=used_translations(file, cells, image),
        cell=cell.reshape(3, 3).astype(float),
        positions=positions.reshape(-1, 3).astype(float),
        labels=labels,
        valences=valences,
        species=(file.within(species, 1, kinds, "a species") - 1).tolist(),
    )


def _read_hsx_0(file: Records) -> SiestaMatrices:
    size, all_functions, spins, _ = file.array("i4", 4, "the sizes").tolist()
    check_sizes(file, 1, size, spins)
    images = file.count(all_functions // size, 1, 2**24, "the number of cells")
    if not file.array("i4", 1, "the Γ switch")[0]:
        file.array("i4", all_functions, "the orbitals of the supercell")
    counts, rows, columns, image = read_pattern(file, size, images)
    *hamiltonians, overlap = (file.rows("f4", counts, "the matrices") for _ in range(spins + 1))
    electrons, temperature = file.array("f8", 2, "the number of electrons")
    vectors = file.rows("f4", 3 * counts, "the vectors between atoms").reshape(-1, 3)
    labels, valences, functions = _species(file, int(file.array("i4", 1, "the number of species")[0]))
    for _ in range(sum(functions)):
        file.array("i4", 3, "the quantum numbers")
    atoms = file.count(file.array("i4", 1, "the number of atoms")[0], 1, MAX_ATOMS, "the number of atoms")
    species = file.within(file.array("i4", atoms, "the atoms"), 1, len(labels), "a species") - 1
    file.array("i4", 2 * size, "the atom of each orbital")
    file.finish()
    return SiestaMatrices(
        sizes=atom_sizes(file, np.cumsum([0, *np.array(functions)[species]]), size),
        rows=rows,
        columns=columns,
        images=image,
        values=[overlap, *hamiltonians],
        folded=images == 1,
        electrons=float(electrons),
        temperature=float(temperature) * RYDBERG,
        may_be_shifted=False,
        vectors=vectors,
        labels=labels,
        valences=valences,
        species=species.tolist(),
    )


def check_sizes(file: Checks, atoms: int, size: int, spins: int) -> None:
    """Refuse numbers of atoms, functions and spin components that no run has."""
    file.count(atoms, 1, MAX_ATOMS, "the number of atoms")
    file.count(size, 1, MAX_FUNCTIONS, "the number of orbitals")
    if spins not in (1, 2, 4, 8, 16):
        raise file.damaged(f"it claims {spins:,} spin components")


def image_count(file: Checks, supercell: list[int]) -> int:
    """The number of cells in SIESTA's auxiliary supercell, which has `supercell` of them along each axis."""
    return int(file.within(np.array(supercell), 1, MAX_TRANSLATION, "the size of the supercell").prod())


def used_translations(file: Checks, table: np.ndarray, images: IntArray) -> IntArray:
    """The table of T as (cells, 3), with zeros in the rows that no element uses: those may hold anything."""
    cells = table.reshape(-1, 3) * (np.bincount(images, minlength=len(table) // 3) > 0)[:, None]
    return file.within(cells, -MAX_TRANSLATION, MAX_TRANSLATION, "a lattice translation")


def atom_sizes(file: Checks, offsets: np.ndarray, size: int) -> IntArray:
    """The number of functions on each atom, from the running count that starts at 0 and ends at `size`."""
    if offsets[0] != 0 or offsets[-1] != size:
        raise file.damaged(f"the atoms' orbitals do not add up to {size:,}")
    return file.within(np.diff(offsets.astype(np.int64)), 1, 1000, "the number of an atom's orbitals")


def _species(file: Records, count: int) -> tuple[list[str], list[float], list[int]]:
    """The label, the valence charge and the number of functions of each species."""
    file.count(count, 1, 1000, "the number of species")
    fields = file.record("the species", *[(f"S{_LABEL_BYTES}", 1), ("f8", 1), ("i4", 1)] * count)
    labels = [label[0].decode("latin-1").strip() for label in fields[::3]]
    if not all(label and label.isprintable() for label in labels):
        raise file.damaged("the label of a species is not text")
    functions = file.within(np.concatenate(fields[2::3]), 0, 1000, "the number of a species' orbitals")
    return labels, np.concatenate(fields[1::3]).tolist(), functions.tolist()


def read_pattern(file: Records, size: int, images: int) -> tuple[IntArray, IntArray, IntArray, IntArray]:
    """The number of elements in each row, and then each element's row, column and image."""
    counts = file.within(file.array("i4", size, "the row lengths"), 0, size * images, "the length of a row")
    return counts, *read_columns(file, counts, images)


def read_columns(file: Records, counts: IntArray, images: int) -> tuple[IntArray, IntArray, IntArray]:
    """Each element's row, column and image, for rows with `counts` elements."""
    size = len(counts)
    stored = file.within(file.rows("i4", counts, "the columns"), 1, size * images, "a column") - 1
    return np.repeat(np.arange(size), counts), stored % size, stored // size
