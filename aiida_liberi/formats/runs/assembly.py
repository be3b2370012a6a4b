"""What the three codes' readers share: refusals, the orbitals, and making a `Run` of the pieces."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.ingredients import Ingredients
from aiida_liberi.dft.matrices.blocks import Blocks
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.dft.matrices.user_arrays import in_standard_order
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.conventions import Convention
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.runs import images
from aiida_liberi.formats.runs.images import Arranged
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.systems.assignment import LoadedBases, assign_bases
from aiida_liberi.formats.systems.loading import system_of
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import plain_name, warn

CoreTable = tuple[FloatArray, FloatArray]  # r in bohr, and ρ_core(r) in electrons/bohr³

SPINORS = "it has spin-orbit coupling or non-collinear spin, and only collinear spin is supported"
PAW = "it uses PAW orbitals or ultrasoft pseudopotentials, whose augmentation charges the exchange would lack"
TRANSPORT = "it is a transport run, whose open leads fill its levels"
CONSTRAINED = "its occupations or spins are constrained, so it is not the ground state of its Hamiltonian"


@dataclass(frozen=True)
class LoadedRun:
    """A run as its reader believes it to be, the orbital file of each of its species, and the reader's doubts."""

    run: Run
    sources: dict[str, Path | None]
    records: Records = field(default_factory=Records)


def refuse(path: Path, reasons: Sequence[str]) -> None:
    """Raise an error that gives all the reasons why a run cannot be used, if there are any."""
    if reasons:
        raise InputError(f"{path}: the run cannot be used: {'; and '.join(dict.fromkeys(reasons))}")


def warn_not_converged(place: object, evidence: str) -> None:
    """Warn that the file `place` shows a self-consistent loop that did not end well."""
    warn(f"{place}: the run did not converge ({evidence}), so its Hamiltonian is not self-consistent")


def find_orbitals(structure: Structure, folders: Sequence[Path]) -> LoadedBases:
    """The basis of each species, from the file that the structure names, in the first folder that has it."""
    texts = {}
    for label, kind in structure.species.items():
        if not kind.files:
            raise InputError(
                kind.no_files_reason or f"{structure.name}: no orbital file is named for {label}"
            )
        if (path := find_file(kind.files, folders)) is None:
            raise InputError(
                f"{structure.name}: no orbitals for {label}: {not_found(kind.files, folders)}; "
                "give its directory with --basis-dir (basis_dir=)"
            )
        texts[label] = os.fspath(path) + (f":{kind.select}" if kind.select else "")
    return assign_bases(structure.species, texts)


def checked_sizes(structure: Structure, orbitals: LoadedBases, functions: int) -> IntArray:
    """The number of functions on each atom, for a file that gives only the number of all `functions`."""
    sizes = np.array([orbitals.bases[label].size for label in structure.symbols], np.int64)
    if sizes.sum() != functions:
        names = ", ".join(basis.name for basis in orbitals.bases.values())
        raise InputError(
            f"{structure.name}: the matrices have {functions} functions, but the {len(sizes)} "
            f"atoms have {sizes.sum()} with the orbitals {names}: an orbital file or the structure is not that "
            "of this run"
        )
    return sizes


def arranged(
    structure: Structure, orbitals: LoadedBases, matrices: Blocks, folded: bool, density: Blocks | None = None
) -> Arranged:
    """The structure with its true periodic directions, and its matrices.

    `matrices` holds S, and then H for each spin in hartree. `folded` says that the file holds Σ_T M(T) alone.
    `density` holds the code's density matrix of each spin, with occupations from 0 to 1. All are in the code's order.
    """
    bases = [orbitals.bases[label] for label in structure.symbols]
    for atom, (size, basis) in enumerate(zip(matrices.pattern.sizes, bases, strict=True)):
        if size != basis.size:
            raise InputError(
                f"{structure.name}: atom {atom + 1} ({structure.symbols[atom]}) has {size} functions in the "
                f"matrices, but its orbitals {basis.name} have {basis.size}: that is not the "
                "orbital file of this run"
            )
    if structure.cell is not None and np.linalg.svd(structure.cell, compute_uv=False).min() < 0.1:
        raise InputError(f"{structure.name}: the lattice vectors are zero or linearly dependent")
    if folded and structure.cell is not None:
        radii = np.array([max(shell.cutoff for shell in basis) for basis in bases])
        return images.unfolded(structure, radii, matrices, density)
    return images.rejoined(structure, matrices, density)


def spin_of(hamiltonians: int) -> Spin:
    """The kind of spin of a file with one or two Hamiltonians. Those with more have been refused."""
    return {1: Spin.PAIRED, 2: Spin.COLLINEAR}[hamiltonians]


def loaded_run(
    parts: Arranged,
    orbitals: LoadedBases,
    convention: str,
    filling: Filling,
    cores: Mapping[str, CoreTable | None],
    ingredients: Ingredients | None = None,
    records: Records | None = None,
) -> LoadedRun:
    """The run of what `arranged` gave, which also supplies the density and says whether the matrices are folded.

    `cores` is needed only for the species whose pseudopotential is not among the `ingredients`.
    """
    structure = parts.structure
    system = system_of(structure, orbitals.bases)
    ingredients = ingredients or Ingredients()
    with located(structure.name):
        order = Convention(system, convention)
        standard = in_standard_order(parts.matrices, order)
        if parts.density is not None:
            ingredients = replace(ingredients, density=in_standard_order(parts.density, order))
        if ingredients.sampling is not None:
            ingredients = replace(ingredients, sampling=ingredients.sampling.reduced_for(system))
        run = Run.of_blocks(
            system,
            standard[1:],
            standard[:1],
            filling,
            convention,
            core_densities=cores,
            name=plain_name(structure.name),
            ingredients=ingredients,
        )
    return LoadedRun(run, orbitals.sources, replace(records or Records(), folded=parts.folded))
