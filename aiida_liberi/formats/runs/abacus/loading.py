"""A run of ABACUS: its H(R) and S(R), its ``INPUT`` and ``STRU``, its orbitals, pseudopotentials and log."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.functionals import NAMES
from aiida_liberi.dft.ingredients import Ingredients
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.abacus import kpoints as abacus_kpoints
from aiida_liberi.formats.runs.abacus import settings as abacus_settings
from aiida_liberi.formats.runs.abacus.account import Account, account_of, stale
from aiida_liberi.formats.runs.abacus.csr import Csr, read_csr
from aiida_liberi.formats.runs.abacus.electrons import electrons_of, moments_of
from aiida_liberi.formats.runs.abacus.files import companions
from aiida_liberi.formats.runs.abacus.hubbard import hubbard_terms
from aiida_liberi.formats.runs.abacus.levels import Levels, find_levels
from aiida_liberi.formats.runs.abacus.species import orbitals_of, pseudopotentials_of
from aiida_liberi.formats.runs.assembly import LoadedRun
from aiida_liberi.formats.runs.records import PrintedLevels, Records
from aiida_liberi.formats.runs.sparse import RYDBERG, blocks_of_elements
from aiida_liberi.formats.structures.abacus import read_stru, type_labels
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import Source


def load(path: Path, given_input: Path | None, basis_dirs: list[Path]) -> LoadedRun:
    """The run of a matrix file. `given_input` is the ``INPUT`` or ``STRU`` that the user named, if any."""
    files = companions(path)
    account = account_of(path, given_input)
    parameters = account.parameters
    assembly.refuse(path, abacus_settings.refusals(account.recorded))
    objections = abacus_settings.refusals(account.given - account.recorded)
    matrices = _read_matrices(files, account)
    stru = _stru(path, account)
    structure = _structure(files["h0"], matrices[1], stru, account)
    species, made_for = pseudopotentials_of(structure, account, basis_dirs)
    orbitals = orbitals_of(structure, account, basis_dirs)
    functional, evidence, place, unknown = abacus_settings.functional_of(account, made_for)
    hubbards, other_forms = hubbard_terms(account, type_labels(stru), orbitals.bases)
    for name, reasons in (("dft_functional", unknown), ("dft_plus_u", other_forms)):
        if name in account.recorded:
            assembly.refuse(path, reasons)
        objections += reasons
    if species.missing:  # Only a rebuilt Hamiltonian could show that the input is not this run's.
        assembly.refuse(path, objections)
    sizes = assembly.checked_sizes(structure, orbitals, matrices[0].size)
    blocks = blocks_of_elements(str(path), sizes, [matrix.elements for matrix in matrices])
    folded = not blocks.pattern.cells.any() and (matrices[1].folded or parameters.flag("gamma_only"))
    arranged = assembly.arranged(structure, orbitals, blocks, folded)
    if blocks.pattern.cells.any():
        account = _not_gamma_only(path, account)
    levels = None if account.overwritten else find_levels(account.output)
    spin = assembly.spin_of(len(matrices) - 1)
    moments = moments_of(account, levels) if spin is Spin.COLLINEAR else [None]
    electrons = electrons_of(structure, species.valences, account, levels)
    filling = Filling(electrons, abacus_kpoints.smearing_of(parameters)[1], moments[0], spin)
    ingredients = Ingredients(
        functional=functional,
        pseudopotentials=species.pseudopotentials,
        valences=species.valences,
        hubbard=hubbards[0],
        sampling=abacus_kpoints.sampling_of(account, levels, structure.cell),
    )
    unconverged = _warned_not_converged(account)
    records = Records(
        functional_evidence=evidence,
        functional_place=place,
        # What is left of an unconverged run says nothing of its functional.
        functionals=() if unconverged else NAMES,
        hubbards=tuple(hubbards[1:]),
        moments=tuple(moments[1:]),
        objections=tuple(objections),
        unconverged=unconverged,
        external=abacus_settings.external_potentials(parameters),
        printed=_printed(account, levels, len(matrices) - 1),
        missing=species.missing,
    )
    return assembly.loaded_run(arranged, orbitals, "abacus", filling, species.cores, ingredients, records)


def _read_matrices(files: dict[str, Path], account: Account) -> list[Csr]:
    """S, and then H for each spin."""
    matrices = [read_csr(files["s"]), read_csr(files["h0"], RYDBERG)]
    recorded = matrices[1].spins or account.recorded.real("nspin", 0) or account.log.real("nspin")
    if (recorded or account.given.real("nspin", 1 + ("h1" in files))) == 2:
        if "h1" not in files:
            raise InputError(
                f"{files['h0']}: the run has two spins, but the file of the second is not next to it"
            )
        matrices.append(read_csr(files["h1"], RYDBERG))
    if len({(matrix.size, matrix.step) for matrix in matrices}) > 1:
        raise InputError(
            f"{files['h0']}: the files of H and S differ in their size or their last step: one is cut off, "
            "or from another run"
        )
    return matrices


def _not_gamma_only(path: Path, account: Account) -> Account:
    """The account of matrices that reach into other cells. An input with ``gamma_only`` is then the next run's."""
    if account.recorded.flag("gamma_only"):
        place = account.recorded.lines["gamma_only"].place
        raise stale(path, f"{place} has gamma_only 1, but the matrices reach into other cells")
    return replace(account, given=account.given - ["gamma_only"])


def _stru(path: Path, account: Account) -> Source:
    names = [account.parameters.word("stru_file", "STRU")]
    if "stru_file" not in account.recorded and names != ["STRU"]:
        names.append("STRU")  # The input may name the file of the next run.
    folders = [account.start, account.output]
    if (stru := find_file(names, folders)) is None:
        raise InputError(f"{path}: the species are unknown: {not_found(names, folders)}")
    return Source.read(stru)


def _structure(path: Path, matrix: Csr, stru: Source, account: Account) -> Structure:
    """The species of ``STRU``, at the positions that the matrices belong to."""
    parameters = account.parameters
    output = account.output
    listed = moved = read_stru(stru, parameters)
    calculation = account.calculation
    if (
        matrix.fractions is None
        and calculation in ("md", "relax", "cell-relax")
        and (matrix.step or calculation != "md")
    ):
        names = [f"STRU_MD_{matrix.step}"] if calculation == "md" else ["STRU_ION_D"]
        if (last := find_file(names, [output / "STRU", output])) is None:
            raise InputError(
                f"{path}: the geometry of the last step is unknown: {not_found(names, [output])}"
            )
        moved = read_stru(Source.read(last), parameters)
    cell, positions = moved.cell, moved.positions if moved.wrapped is None else moved.wrapped
    if len(listed.symbols) != len(positions if matrix.fractions is None else matrix.fractions):
        raise InputError(f"{path}: the matrices belong to another number of atoms than {stru.name} has")
    if matrix.cell is not None and matrix.fractions is not None and cell is not None:
        # The header is right, but has six digits. STRU has more, and serves wherever the two agree.
        with np.errstate(all="ignore"):
            own, slack = matrix.fractions @ matrix.cell, 2e-5 * np.abs(cell).max()
        if not (np.abs(matrix.cell - cell).max() < slack and np.abs(own - positions).max() < slack):
            cell, positions = matrix.cell, own
    return replace(listed, name=str(path), positions=positions, cell=cell, wrapped=None)


def _printed(account: Account, levels: Levels | None, spins: int) -> PrintedLevels | None:
    """The eigenvalues of these matrices. Those of a dynamics may be of a step whose matrices were not written."""
    if levels is None or account.calculation == "md" or len(levels.energies) != spins:
        return None
    listed = abacus_kpoints.listed_points(account) if levels.points is None else None
    points = levels.points if listed is None else listed.solved.points
    if points is None or len(points) != levels.energies.shape[1]:
        return None
    return PrintedLevels(levels.place, points, levels.energies)


def _warned_not_converged(account: Account) -> bool:
    """Warn if the last self-consistent loop did not converge, and say whether it was so."""
    parameters = account.parameters
    if outcome := account.log.outcome:
        if "not" in outcome:
            assembly.warn_not_converged(account.log.path, outcome)
        return "not" in outcome
    from_atoms = account.calculation != "nscf" and parameters.word("init_chg", "atomic") == "atomic"
    if from_atoms and parameters.real("scf_nmax", 100) <= 1:
        assembly.warn_not_converged(parameters.lines["scf_nmax"].place, "scf_nmax allows one SCF step only")
        return True
    return False
