"""SIESTA's ``.TSHS`` of versions 0 and 1, and how to tell one that we wrote ourselves."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs.binary import Records
from aiida_liberi.formats.runs.siesta.matrices import (
    SiestaMatrices,
    atom_sizes,
    check_sizes,
    image_count,
    read_columns,
    read_pattern,
    used_translations,
)
from aiida_liberi.formats.runs.siesta.mesh import Mesh
from aiida_liberi.formats.runs.sparse import RYDBERG

# Our files have it in place of the step of a dynamics and the displaced atom, which sisl and TBtrans pass over.
EXPORT_MARK = b"LIBERI  "
_SIZES_BYTES = 20  # Version 0 starts with its five sizes, and version 1 with its number.


@dataclass(frozen=True, eq=False)
class _Header:
    """The records of version 1 above the matrices. `numbers` are the Fermi level, the electrons and kT."""

    spins: int
    supercell: list[int]
    cell: FloatArray
    positions: FloatArray
    switches: list[int]
    mesh: Mesh
    numbers: list[float]
    step: bytes
    sizes: IntArray


def is_export(path: Path) -> bool:
    """Whether a ``.TSHS`` holds a hybrid's Hamiltonian that this package wrote."""
    try:
        file = Records(path)
        if file.next_size() == _SIZES_BYTES:
            return False
        header = _read_header(file)
        return header.step == EXPORT_MARK or _is_unmarked_export(file, header)
    except InputError:
        return False


def _is_unmarked_export(file: Records, header: _Header) -> bool:
    """Earlier releases gave the mesh of Γ without a switch that says so, as SIESTA never does, and sorted columns."""
    is_gamma = np.array_equal(header.mesh.supercell, np.eye(3)) and not header.mesh.shift.any()
    if any(header.switches) or any(header.step) or not is_gamma:
        return False
    size = int(header.sizes.sum())
    _, rows, columns, images = read_pattern(file, size, image_count(file, header.supercell))
    return bool(((np.diff(images * size + columns) > 0) | (np.diff(rows) > 0)).all())


def read_tshs(path: Path) -> SiestaMatrices:
    """Read a ``.TSHS`` file."""
    file = Records(path)
    if file.next_size() == _SIZES_BYTES:
        return _read_version_0(file)
    header = _read_header(file)
    gamma_only, _, overlap_only = header.switches
    _refuse_overlap_only(file, overlap_only)
    images = 1 if gamma_only else image_count(file, header.supercell)
    counts, rows, columns, image = read_pattern(file, int(header.sizes.sum()), images)
    values = [file.rows("f8", counts, "the matrices") for _ in range(header.spins + 1)]
    cells = np.zeros(3, np.int64) if gamma_only else file.array("i4", 3 * images, "the lattice translations")
    file.finish()
    fermi, electrons, temperature = header.numbers
    return SiestaMatrices(
        sizes=header.sizes,
        rows=rows,
        columns=columns,
        images=image,
        values=values,
        folded=images == 1,
        electrons=electrons,
        temperature=temperature * RYDBERG,
        stored_fermi=fermi * RYDBERG,
        shifts_fixed_spin=True,
        mesh=header.mesh,
        supercell=tuple(header.supercell),
        cells=used_translations(file, cells, image),
        cell=header.cell,
        positions=header.positions,
    )


def _read_header(file: Records) -> _Header:
    if (version := file.array("i4", 1, "the version")[0]) != 1:
        raise InputError(
            f"{file.name}: this is version {version} of .TSHS, but only 0 and 1 are known: use the .HSX file"
        )
    atoms, size, _, spins, _ = file.array("i4", 5, "the sizes").tolist()
    check_sizes(file, atoms, size, spins)
    supercell = file.array("i4", 3, "the supercell").tolist()
    cell, positions = file.record("the atoms", ("f8", 9), ("f8", 3 * atoms))
    return _Header(
        spins,
        supercell,
        cell.reshape(3, 3).astype(float),
        positions.reshape(-1, 3).astype(float),
        switches=file.array("i4", 3, "the switches").tolist(),
        mesh=Mesh.of(*file.record("the k mesh", ("i4", 9), ("f8", 3))),
        numbers=file.array("f8", 3, "the number of electrons").tolist(),
        step=file.array("i4", 2, "the step").tobytes(),
        sizes=atom_sizes(file, file.array("i4", atoms + 1, "the orbitals of the atoms"), size),
    )


def _read_version_0(file: Records) -> SiestaMatrices:
    """The file of SIESTA 4.0 and before. In place of T it has each element's vector between its two atoms."""
    atoms, size, all_functions, spins, _ = file.array("i4", 5, "the sizes").tolist()
    check_sizes(file, atoms, size, spins)
    images = file.count(all_functions // size, 1, 2**24, "the number of cells")
    positions = file.array("f8", 3 * atoms, "the positions")
    atomic_numbers = file.within(file.array("i4", atoms, "the atoms"), -1000, 1000, "an atomic number")
    cell = file.array("f8", 9, "the cell")
    gamma_only, overlap_only, _ = (file.array("i4", 1, "a switch")[0] for _ in range(3))
    _refuse_overlap_only(file, overlap_only)
    mesh = Mesh.of(file.array("i4", 9, "the k mesh"), file.array("f8", 3, "the shift of the k mesh"))
    file.array("i4", 2, "the step")
    sizes = atom_sizes(file, file.array("i4", atoms + 1, "the orbitals of the atoms"), size)
    if not gamma_only:
        file.array("i4", all_functions, "the orbitals of the supercell")
    counts = file.within(file.array("i4", size, "the row lengths"), 0, size * images, "the length of a row")
    electrons, temperature = file.array("f8", 2, "the number of electrons").tolist()
    fermi = float(file.array("f8", 1, "the Fermi level")[0])
    rows, columns, image = read_columns(file, counts, images)
    values = [file.rows("f8", counts, "the matrices") for _ in range(spins + 1)]
    vectors = None
    if not gamma_only:  # A row's record holds all x, then all y, then all z.
        vectors = np.hstack([file.array("f8", 3 * count, "the vectors").reshape(3, -1) for count in counts]).T
    file.finish()
    return SiestaMatrices(
        sizes=sizes,
        rows=rows,
        columns=columns,
        images=image,
        values=values,
        folded=bool(gamma_only) or images == 1,
        electrons=electrons,
        temperature=temperature * RYDBERG,
        stored_fermi=fermi * RYDBERG,
        mesh=mesh,
        cells=np.zeros((images, 3), np.int64) if gamma_only else None,
        cell=cell.reshape(3, 3).astype(float),
        positions=positions.reshape(-1, 3).astype(float),
        vectors=vectors,
        atomic_numbers=atomic_numbers.tolist(),
    )


def _refuse_overlap_only(file: Records, overlap_only: int) -> None:
    if overlap_only:
        raise InputError(
            f"{file.name}: the file holds the overlap matrix alone (TS.onlyS), and no Hamiltonian"
        )
