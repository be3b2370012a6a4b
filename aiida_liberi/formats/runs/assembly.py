"""What the three codes' readers share: refusals, the orbitals, and making a `Run` of the pieces."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.levels import Filling
from aiida_liberi.dft.matrices.bloch import CellMatrices
from aiida_liberi.dft.run import Run
from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.errors import InputError, located
from aiida_liberi.formats.runs import images
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.systems.assignment import LoadedBases, assign_bases
from aiida_liberi.formats.systems.loading import system_of
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import plain_name, warn

CoreTable = tuple[FloatArray, FloatArray]  # r in bohr, and ρ_core(r) in electrons/bohr³

SPINORS = "it has spin-orbit coupling or non-collinear spin, and only collinear spin is supported"
HUBBARD = "it is a DFT+U run, whose Hubbard term (+U) cannot be taken out of its Hamiltonian"
PAW = "it uses PAW orbitals or ultrasoft pseudopotentials, whose augmentation charges the exchange would lack"
TRANSPORT = "it is a transport run, whose open leads fill its levels"
CONSTRAINED = "its occupations or spins are constrained, so it is not the ground state of its Hamiltonian"
FOLDED = "it is a Γ-only (gamma-only) run whose periodic images are folded into one block, so H is known at Γ alone"


@dataclass(frozen=True)
class LoadedRun:
    """A run, and the orbital file of each of its species."""

    run: Run
    sources: dict[str, Path | None]


def not_pbe(functional: str, place: object) -> str:
    """The reason to refuse another functional, which the file or line `place` names."""
    return f"its functional is {functional} ({place}), and the hybrid is built on a PBE run"


def refuse(path: Path, reasons: Sequence[str]) -> None:
    """Raise an error that gives all the reasons why a run cannot be used, if there are any."""
    if reasons:
        raise InputError(f"{path}: the run cannot be used: {'; and '.join(dict.fromkeys(reasons))}")


def warn_not_converged(place: object, evidence: str) -> None:
    """Warn that the file `place` shows a self-consistent loop that did not end well."""
    warn(f"{place}: the run did not converge ({evidence}), so its Hamiltonian is not self-consistent")


def warn_of_unknown_core(label: str, cause: str) -> None:
    """Warn that the core density of a species was not found."""
    warn(f"the core density of {label} is unknown: {cause}; give its directory with --basis-dir")


def fermi_temperature(width: float, order: int | None) -> float:
    """The kT of the Fermi function that falls as steeply at the Fermi level as another smearing of this width.

    `order` is that of Methfessel and Paxton, 0 for a Gaussian, or None for Marzari's cold smearing. The slope
    of the Fermi function is 1/(4 kT), and that of the other is `steepness`/(√π width).
    """
    steepness = (
        2 / math.sqrt(math.e) if order is None else (2 * order + 1) * math.comb(2 * order, order) / 4**order
    )
    return width * math.sqrt(math.pi) / (4 * steepness)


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


def arranged(
    structure: Structure, orbitals: LoadedBases, matrices: CellMatrices, sizes: IntArray | None, folded: bool
) -> tuple[Structure, CellMatrices] | None:
    """The structure with its true periodic directions and its matrices, or None if they are folded for good.

    `sizes` are the numbers of functions that the matrix file gives its atoms, if it does, and `folded` says
    that it holds Σ_T M(T) alone.
    """
    bases = [orbitals.bases[label] for label in structure.symbols]
    offsets = np.cumsum([0, *(basis.size for basis in bases)])
    for atom, size in enumerate([] if sizes is None else sizes):
        if size != bases[atom].size:
            raise InputError(
                f"{structure.name}: atom {atom + 1} ({structure.symbols[atom]}) has {size} functions in the "
                f"matrices, but its orbitals {bases[atom].name} have {bases[atom].size}: that is not the "
                "orbital file of this run"
            )
    if offsets[-1] != matrices.values.shape[-1]:
        names = ", ".join(basis.name for basis in orbitals.bases.values())
        raise InputError(
            f"{structure.name}: the matrices have {matrices.values.shape[-1]} functions, but the {len(bases)} "
            f"atoms have {offsets[-1]} with the orbitals {names}: an orbital file or the structure is not that "
            "of this run"
        )
    if structure.cell is not None and np.linalg.svd(structure.cell, compute_uv=False).min() < 0.1:
        raise InputError(f"{structure.name}: the lattice vectors are zero or linearly dependent")
    if folded and structure.cell is not None:
        radii = np.array([max(shell.cutoff for shell in basis) for basis in bases])
        return images.unfolded(structure, offsets, radii, matrices)
    return images.rejoined(structure, offsets, matrices)


def loaded_run(
    structure: Structure,
    matrices: CellMatrices,
    orbitals: LoadedBases,
    convention: str,
    filling: Filling,
    cores: Mapping[str, CoreTable | None],
) -> LoadedRun:
    """The run of what `arranged` gave. `matrices` holds S, and then H for each spin in hartree."""
    system = system_of(structure, orbitals.bases)
    with located(structure.name):
        run = Run(
            system,
            matrices.values[1:],
            matrices.values[0],
            filling.electrons,
            matrices.cells,
            convention,
            core_densities=cores,
            temperature=filling.temperature,
            moment=filling.moment,
            name=plain_name(structure.name),
        )
    return LoadedRun(run, orbitals.sources)
