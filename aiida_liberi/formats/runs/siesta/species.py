"""The atoms, orbitals and pseudopotentials of a SIESTA run, from its ``.ion`` files or from its ``.nc``."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.engine.basis import Basis
from aiida_liberi.errors import InputError
from aiida_liberi.formats.orbitals import shells
from aiida_liberi.formats.pseudopotentials.ion import core_of, ion_tables, pseudopotential_of
from aiida_liberi.formats.pseudopotentials.ion_arrays import ArrayTables
from aiida_liberi.formats.pseudopotentials.ion_tables import IonTables
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.assembly import CoreTable
from aiida_liberi.formats.runs.siesta.geometry import geometry_of
from aiida_liberi.formats.runs.siesta.hubbard import Asked, asked_by_specs
from aiida_liberi.formats.runs.siesta.matrices import SiestaMatrices
from aiida_liberi.formats.runs.siesta.names import companion
from aiida_liberi.formats.structures.fdf import Fdf
from aiida_liberi.formats.structures.siesta_saved import species_of_number
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.systems.assignment import LoadedBases
from aiida_liberi.formats.text.source import Source, plain_name


@dataclass(frozen=True)
class Atoms:
    """The structure, its orbitals, and the content of the matrix file with its lattice translations filled in."""

    structure: Structure
    orbitals: LoadedBases
    content: SiestaMatrices


@dataclass
class Ions:
    """The pseudopotentials, and of the species without one their `cores` and why it is `missing`.

    `hubbard` holds the shells for which the last run to write the files had a U.
    """

    pseudopotentials: dict[str, Pseudopotential] = field(default_factory=dict)
    cores: dict[str, CoreTable | None] = field(default_factory=dict)
    missing: dict[str, str] = field(default_factory=dict)
    hubbard: Asked = ()


def atoms_of(path: Path, content: SiestaMatrices, inputs: Sequence[Fdf], folders: Sequence[Path]) -> Atoms:
    """The atoms of a matrix file. What it lacks comes from the first of the `inputs` that fits it."""
    if content.ions:
        return _own_atoms(path, content)
    errors = []
    # The .XV may be damaged, or left by another run.
    for xv, fdf in product(dict.fromkeys([companion(path, "XV"), None]), [*inputs, None]):
        try:
            structure, filled = geometry_of(path, content, fdf, xv)
            orbitals = assembly.find_orbitals(structure, folders)
            if fdf and not content.labels:
                assembly.checked_sizes(structure, orbitals, content.size)
            return Atoms(structure, orbitals, filled)
        except InputError as error:
            errors.append(error)
    # A log lists the species but no atoms, so its error tells nothing.
    with_atoms = [index for index, fdf in enumerate(inputs) if "AtomicCoordinatesAndAtomicSpecies" in fdf]
    raise errors[max(with_atoms, default=len(inputs))]


def ions_of(atoms: Atoms) -> Ions:
    """The pseudopotential of each species that is not a ghost."""
    ions = Ions()
    own = dict(zip(atoms.content.labels, atoms.content.ions, strict=False))
    for label, source in atoms.orbitals.sources.items():
        if atoms.structure.species[label].ghost:
            ions.cores[label] = None
            continue
        tables: IonTables = own[label] if source is None else ion_tables(Source.read(source))
        ions.hubbard += tuple(replace(shell, species=label) for shell in asked_by_specs(tables.preamble))
        try:
            ions.pseudopotentials[label] = pseudopotential_of(tables)
        except InputError as error:
            ions.missing[label] = str(error)
            ions.cores[label] = core_of(tables)
    return ions


def _own_atoms(path: Path, content: SiestaMatrices) -> Atoms:
    assert content.positions is not None
    tables = dict(zip(content.labels, content.ions, strict=True))
    species = {label: species_of_number(int(own.number("atomic_number"))) for label, own in tables.items()}
    symbols = [content.labels[index] for index in content.species]
    structure = Structure(str(path), symbols, content.positions, species, content.cell)
    bases = {label: _basis(tables[label], kind.element) for label, kind in structure.species.items()}
    return Atoms(structure, LoadedBases(bases, dict.fromkeys(bases)), content)


def _basis(tables: ArrayTables, element: str | None) -> Basis:
    listed = [shells.tabulated(tables.name, each.l, *each.table, power=each.l) for each in tables.orbitals()]
    return Basis(shells.selected(tables.name, listed, None), plain_name(tables.name), element, pseudo=True)
