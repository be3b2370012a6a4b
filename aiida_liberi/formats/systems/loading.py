"""Making a `System` of a structure and the user's choice of bases."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError, InputWarning, located
from aiida_liberi.formats.structures import read_structure
from aiida_liberi.formats.structures.atoms import from_atoms, tagged_labels
from aiida_liberi.formats.structures.periodicity import periodic_directions
from aiida_liberi.formats.structures.structure import Species, Structure
from aiida_liberi.formats.systems.assignment import BasisChoice, LoadedBases, assign_bases
from aiida_liberi.formats.text.source import PathLike

if TYPE_CHECKING:
    from ase import Atoms

# No calculation has this many functions on one atom: it is a .pao file that was given no selection.
_MANY_FUNCTIONS = 150
_COINCIDENT = 0.1  # bohr


@dataclass(frozen=True)
class LoadedSystem:
    """A system, and the file that each species' basis came from, if any."""

    system: System
    sources: dict[str, Path | None]


def read_system(
    structure: "PathLike | Atoms",
    basis: BasisChoice = (),
    *,
    basis_dir: PathLike | None = None,
    periodic: bool | None = None,
) -> System:
    """Make a `System` of a structure file or an `ase.Atoms`.

    Parameters
    ----------
    structure
        An OpenMX ``.dat``, a SIESTA ``.fdf``, an ABACUS ``STRU``, any file that ASE reads, or an `ase.Atoms`.
        Where the code moves a crystal's atoms into the cell, so do we, since its matrices belong to those.
    basis
        One name for all species (``"cc-pvdz"``), a dict by species or element of `Basis` objects, paths and
        names, or a list of texts as ``--basis`` takes them. By default, the files that the structure names.
    basis_dir
        Where orbital files are looked for.
    periodic
        Whether to take a structure that has a cell as a crystal. By default it is a molecule if vacuum
        surrounds it, and a warning says which was chosen.
    """
    return load_system(structure, basis, basis_dir, periodic).system


def load_system(
    structure_path: "PathLike | Atoms",
    basis: BasisChoice = (),
    basis_dir: PathLike | None = None,
    periodic: bool | None = None,
) -> LoadedSystem:
    """Make a system as `read_system` does, and also return the path of each species' orbital file."""
    if isinstance(structure_path, str | os.PathLike):
        structure, here = read_structure(structure_path), Path(os.path.expanduser(structure_path)).parent
    elif hasattr(structure_path, "get_chemical_symbols"):
        structure, here = from_atoms(structure_path, tagged=_names_a_tag(basis, structure_path)), Path()
    else:
        raise InputError(
            f"the structure must be a path or an ase.Atoms, not a {type(structure_path).__name__}"
        )
    folders = [here / name for name in (*structure.folders, Path())]
    try:
        loaded = assign_bases(structure.species, basis, basis_dir, folders)
    except InputError as error:
        reasons = [kind.no_files_reason for kind in structure.species.values() if kind.no_files_reason]
        raise InputError("; ".join([str(error), *reasons[:1]])) from None
    pbc = periodic_directions(structure, periodic)
    wrapped = structure.wrapped if any(pbc) else None
    positions = structure.positions if wrapped is None else wrapped
    system = system_of(replace(structure, positions=positions, pbc=pbc), loaded.bases)
    _warn_of_doubts(structure, system)
    return LoadedSystem(system, loaded.sources)


def system_of(structure: Structure, bases: Mapping[str, Basis]) -> System:
    """The `System` with a structure's positions and periodic directions, and a basis for each species."""
    with located(structure.name):
        return System(
            structure.symbols,
            structure.positions,
            bases,
            cell=structure.cell,
            pbc=structure.pbc,
            ghosts=[i for i, symbol in enumerate(structure.symbols) if structure.species[symbol].ghost],
            elements={label: kind.element for label, kind in structure.species.items() if kind.element},
        )


def load_bases(
    system: System, basis: BasisChoice, basis_dir: PathLike | None = None, option: str = "--auxiliary"
) -> LoadedBases:
    """Load a second basis, such as an auxiliary one, for each species. Errors suggest the flag `option`."""
    species = {
        symbol: Species(None if element == "X" else element, atom in system.ghosts)
        for atom, (symbol, element) in enumerate(zip(system.symbols, system.elements, strict=True))
    }
    return assign_bases(species, basis, basis_dir, option=option)


def _names_a_tag(basis: BasisChoice, atoms: "Atoms") -> bool:
    """Whether a basis is given for a label such as ``H2``. ASE also tags the layers of a slab, for other ends."""
    texts = basis if isinstance(basis, Sequence) and not isinstance(basis, str) else [basis]
    labels = (
        basis
        if isinstance(basis, Mapping)
        else [text.partition("=")[0] for text in texts if isinstance(text, str)]
    )
    tagged = set(tagged_labels(atoms)) - set(atoms.get_chemical_symbols())
    return any(str(label).strip().capitalize() in tagged for label in labels)


def _warn_of_doubts(structure: Structure, system: System) -> None:
    """Warn of a basis that lacks a selection, and of two nuclei in one place."""
    from scipy.spatial import KDTree

    for label, basis in system.bases.items():
        if basis.pseudo and basis.size > _MANY_FUNCTIONS:
            message = (
                f"{label} has all {basis.size} functions of {basis.name}; select some, as in FILE:s2p2d1"
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    nuclei = sorted(set(range(len(system.symbols))) - set(system.ghosts))
    distances, partners = KDTree(system.positions[nuclei]).query(system.positions[nuclei], 2)
    if nuclei and (gap := distances[:, 1].min()) < _COINCIDENT:
        first, second = sorted(nuclei[i] + 1 for i in partners[distances[:, 1].argmin()])
        message = (
            f"{structure.name}: atoms {first} and {second} (counting from 1) are only {gap:.2g} bohr apart"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
