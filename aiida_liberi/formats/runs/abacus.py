"""A run of ABACUS: its H(R) and S(R), its ``INPUT`` and ``STRU``, its orbitals, pseudopotentials and log."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.matrices.spin import Spin
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.abacus_files import companions, folders_of
from aiida_liberi.formats.runs.assembly import CoreTable, LoadedRun
from aiida_liberi.formats.runs.csr import Csr, read_csr
from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.runs.sparse import RYDBERG, blocks_of_elements
from aiida_liberi.formats.runs.upf import Upf, read_upf
from aiida_liberi.formats.structures.abacus import is_input, read_stru
from aiida_liberi.formats.structures.abacus_input import Parameters
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import Source, number, warn

_PBE = re.compile(r"PBE|(SLA PW PB[XE] PB[CE])( PBE)?|(XC_)?GGA_X_PBE (XC_)?GGA_C_PBE")
_SMEARING_ORDERS = {"mp": 1, "mp2": 2, "mp3": 3, "mv": None, "cold": None, "marzari-vanderbilt": None}
_SIGMA_PER_KELVIN = 3.166815e-6  # smearing_sigma_temp gives this many rydberg
_SWITCHES = {
    "lspinorb": assembly.SPINORS,
    "noncolin": assembly.SPINORS,
    "dft_plus_u": assembly.HUBBARD,
    "dft_plus_dmft": assembly.HUBBARD,
    "use_paw": assembly.PAW,
    "ocp": f"{assembly.CONSTRAINED} (ocp)",
    "sc_mag_switch": f"{assembly.CONSTRAINED} (sc_mag_switch)",
    "deepks_scf": assembly.not_pbe("DeePKS", "deepks_scf"),
}


@dataclass(frozen=True)
class _Log:
    """The file ``running_*.log``. Its text is empty if there is none."""

    path: Path | None
    text: str

    def values(self, name: str) -> list[str]:
        """What follows the equals sign in each line with the pattern `name`."""
        return re.findall(rf"(?im)^ *{name}[ :]*= *(.*\S)", self.text)

    def lacks_core(self, pseudopotential: str) -> bool:
        """Whether the log says that this pseudopotential has no core correction."""
        own = rf"pseudopotential file\b.*[ /]{re.escape(Path(pseudopotential).name)} *\n"
        return re.search(rf"(?i){own}(?:.*\n){{0,4}}? *nonlocal core correction *= *0", self.text) is not None


def load(path: Path, given_input: Path | None, basis_dirs: list[Path]) -> LoadedRun:
    """The run of a matrix file. `given_input` is the ``INPUT`` or ``STRU`` that the user named, if any."""
    files, (start, output) = companions(path), folders_of(path)
    named = given_input is not None and is_input(Source.read(given_input))
    # ABACUS writes the parameters that it used into the output folder, and the user's may have been edited since.
    inputs = [
        given_input if given_input and named else start / "INPUT",
        output / "INPUT",
        output / "INPUT.info",
    ]
    parameters = Parameters.read(*inputs)
    assembly.refuse(path, [reason for file in inputs for reason in _refusals(Parameters.read(file))])
    log_path = find_file([f"running_{parameters.word('calculation', 'scf')}.log"], [output])
    log = _Log(log_path, read_log(log_path))
    matrices = _read_matrices(files, parameters)
    structure = _structure(files["h0"], matrices[1], parameters, start, output)
    pseudo_folders = [*basis_dirs, start / parameters.word("pseudo_dir", "."), start, output]
    paths = {label: find_file(_pseudo_names(structure, label), pseudo_folders) for label in structure.species}
    upfs = {label: read_upf(Source.read(found)) for label, found in paths.items() if found and _is_upf(found)}
    _check_pseudopotentials(path, upfs, parameters, log)
    orbitals = assembly.find_orbitals(structure, [*basis_dirs, start / structure.folders[0], start, output])
    for label, basis in orbitals.bases.items():  # ABACUS normalises each radial function as it reads it.
        if any(abs(shell.norm - 1) > 1e-6 for shell in basis):
            orbitals.bases[label] = basis.normalized()
    sizes = assembly.checked_sizes(structure, orbitals, matrices[0].size)
    blocks = blocks_of_elements(str(path), sizes, [matrix.elements for matrix in matrices])
    folded = not blocks.pattern.cells.any() and (matrices[1].folded or parameters.flag("gamma_only"))
    arranged = assembly.arranged(structure, orbitals, blocks, folded)
    assembly.refuse(path, [f"{assembly.FOLDED}: run again with gamma_only 0"] * arranged.folded)
    electrons = _electrons(structure, upfs, parameters, log, output)
    _warn_of_doubts(parameters, log)
    cores: dict[str, CoreTable | None] = {}
    for label, kind in structure.species.items():
        names = _pseudo_names(structure, label)
        if kind.ghost or label in upfs or log.lacks_core(names[0]):
            cores[label] = None if kind.ghost or label not in upfs else upfs[label].core
        else:
            cause = f"{paths[label]} is not a UPF file" if paths[label] else not_found(names, pseudo_folders)
            assembly.warn_of_unknown_core(label, cause)
    moment = parameters.real("nupdown", 0.0)
    spin = assembly.spin_of(len(matrices) - 1)
    fixed = spin is Spin.COLLINEAR and (moment != 0 or "E_Fermi_up" in log.text)
    filling = Filling(electrons, _temperature(parameters), moment if fixed else None, spin)
    return assembly.loaded_run(arranged, orbitals, "abacus", filling, cores)


def _refusals(parameters: Parameters) -> list[str]:
    reasons = [reason for name, reason in _SWITCHES.items() if parameters.flag(name)]
    if parameters.real("nspin", 1) == 4:
        reasons.append(assembly.SPINORS)
    if "tddft" in parameters.word("esolver_type", ""):
        reasons.append("it is a time-dependent run")
    if (functional := _named_functional(parameters)) and not _is_pbe(functional):
        reasons.append(assembly.not_pbe(functional, "dft_functional"))
    return reasons


def _named_functional(parameters: Parameters) -> str | None:
    """The value of ``dft_functional``, or None if it leaves the choice to the pseudopotentials."""
    name = parameters.word("dft_functional", "default")
    return None if name.lower() in ("default", "none") else name


def _is_pbe(name: str) -> bool:
    return _PBE.fullmatch(" ".join(re.split(r"[\s+-]+", name.strip().upper()))) is not None


def _read_matrices(files: dict[str, Path], parameters: Parameters) -> list[Csr]:
    """S, and then H for each spin."""
    matrices = [read_csr(files["s"]), read_csr(files["h0"], RYDBERG)]
    if (matrices[1].spins or parameters.real("nspin", 1 + ("h1" in files))) == 2:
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


def _structure(path: Path, matrix: Csr, parameters: Parameters, start: Path, output: Path) -> Structure:
    """The species of ``STRU``, at the positions that the matrices belong to."""
    names = [parameters.word("stru_file", "STRU")]
    if (stru := find_file(names, [start, output])) is None:
        raise InputError(f"{path}: the species are unknown: {not_found(names, [start, output])}")
    listed = moved = read_stru(Source.read(stru), parameters)
    calculation = parameters.word("calculation", "scf")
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
        raise InputError(f"{path}: the matrices belong to another number of atoms than {stru} has")
    if matrix.cell is not None and matrix.fractions is not None and cell is not None:
        # The header is right, but has six digits. STRU has more, and serves wherever the two agree.
        with np.errstate(all="ignore"):
            own, slack = matrix.fractions @ matrix.cell, 2e-5 * np.abs(cell).max()
        if not (np.abs(matrix.cell - cell).max() < slack and np.abs(own - positions).max() < slack):
            cell, positions = matrix.cell, own
    return replace(listed, name=str(path), positions=positions, cell=cell, wrapped=None)


def _pseudo_names(structure: Structure, label: str) -> list[str]:
    return [structure.species[label].pseudopotential or f"{label}.upf"]


def _is_upf(path: Path) -> bool:
    """Whether the file is not in one of ABACUS's other formats of pseudopotentials."""
    return "upf" in path.name.lower() or "<PP_" in read_log(path)


def _check_pseudopotentials(path: Path, upfs: dict[str, Upf], parameters: Parameters, log: _Log) -> None:
    """Refuse PAW, and a functional other than PBE where ``dft_functional`` leaves it to the pseudopotentials."""
    kinds = {kind.upper() for kind in log.values("pseudopotential type")}
    reasons = [assembly.PAW] * bool(
        any(upf.augmented for upf in upfs.values()) or kinds & {"US", "USPP", "PAW"}
    )
    if _named_functional(parameters) is None:
        named = {name: str(log.path) for name in log.values("exchange-correlation functional") if not upfs}
        named |= {upf.functional: f"the pseudopotential of {label}" for label, upf in upfs.items()}
        reasons += [assembly.not_pbe(name, place) for name, place in named.items() if not _is_pbe(name)]
        if not named and not reasons:
            warn(
                f"{path}: no INPUT, log or pseudopotential names the functional, so it is taken on trust as PBE"
            )
    assembly.refuse(path, reasons)


def _electrons(
    structure: Structure, upfs: dict[str, Upf], parameters: Parameters, log: _Log, output: Path
) -> float:
    """The electrons from ``nelec``, the log, the pseudopotentials or the occupations: the first that is there."""
    added = parameters.real("nelec_delta", 0.0)
    logged = [number(value) for value in log.values("autoset (?:the )?number of electrons")]
    if count := parameters.real("nelec", 0.0) or next(iter(logged), None):
        return count + added
    atoms = [label for label in structure.symbols if not structure.species[label].ghost]
    if set(atoms) <= set(upfs):
        return sum(upfs[label].valence for label in atoms) + added
    if states := find_file(["istate.info"], [output]):
        # A row has the band, and then an energy and an occupation for each spin. The weights have few digits.
        rows = [line for line in Source.read(states).lines() if line.key.isdigit()]
        return round(sum(sum(line.reals()[2::2]) for line in rows), 3)
    raise InputError(
        f"{structure.name}: the number of electrons is unknown: INPUT has no nelec, and the log, istate.info and "
        "the pseudopotentials are missing; give the directory of those with --basis-dir (basis_dir=)"
    )


def _temperature(parameters: Parameters) -> float:
    """kT in hartree, of the Fermi function that is closest to the run's smearing."""
    method = parameters.word("smearing_method", "gauss").lower()
    kelvin = parameters.real("smearing_sigma_temp", 0.0)
    width = RYDBERG * parameters.real("smearing_sigma", kelvin * _SIGMA_PER_KELVIN or 0.015)
    if method == "fixed":
        return 0.0
    if method in ("fd", "fermi-dirac"):
        return width
    return assembly.fermi_temperature(width, _SMEARING_ORDERS.get(method, 0))


def _warn_of_doubts(parameters: Parameters, log: _Log) -> None:
    """Warn of a solvent, and of a last self-consistent loop that did not converge."""
    if parameters.flag("imp_sol"):
        warn(f"{parameters.lines['imp_sol'].place}: the solvent does not respond to a change of the density")
    outcomes = re.findall(r"(?i)convergence (?:is|has not been) achieved|SCF IS (?:NOT )?CONVERGED", log.text)
    from_atoms = (
        parameters.word("calculation", "scf") != "nscf" and parameters.word("init_chg", "atomic") == "atomic"
    )
    if outcomes and "not" in outcomes[-1].lower():
        assembly.warn_not_converged(log.path, outcomes[-1].lower())
    elif not outcomes and from_atoms and parameters.real("scf_nmax", 100) <= 1:
        assembly.warn_not_converged(parameters.lines["scf_nmax"].place, "scf_nmax allows one SCF step only")
