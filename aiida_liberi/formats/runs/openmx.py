"""A run of OpenMX: its ``.scfout``, the ``.pao`` and ``.vps`` files of its species, and its ``.out``."""

import re
from dataclasses import replace
from pathlib import Path

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.engine.common.elements import element_of_number
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.assembly import CoreTable, LoadedRun
from aiida_liberi.formats.runs.files import read_log
from aiida_liberi.formats.runs.scfout import Scfout, read_scfout
from aiida_liberi.formats.runs.sparse import blocks_of_list
from aiida_liberi.formats.structures.openmx import read_dat
from aiida_liberi.formats.structures.structure import Species
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import Source, number, plain_name, table, warn

_BOLTZMANN = 8.617251324e-5 / 27.2113845  # hartree/K, from OpenMX's own constants
_CONSTRAINTS = ("scf.core.hole", "empty.states.flag", "empty.occupation.flag")


def matrix_file(source: Source) -> Path:
    """The ``.scfout`` that an input file led to."""
    keys, here = Keywords(source), Path(source.name).parent
    names, folders = [f"{keys.word('System.Name', 'default')}.scfout"], [here / _output_folder(keys), here]
    if (path := find_file(names, folders)) is None:
        raise source.error(f"{not_found(names, folders)}; OpenMX writes it with HS.fileout on")
    return path


def load(path: Path, given_input: Path | None, basis_dirs: list[Path]) -> LoadedRun:
    """The run of a ``.scfout``. Its settings come from the copy of the input that the file holds."""
    content = read_scfout(path)
    stem = plain_name(path).rpartition(".")[0]
    if content.echo.strip():
        source = Source(f"{path} (its copy of the input)", content.echo)
    else:
        source = Source.read(given_input or path.with_name(f"{stem}.dat"))
    keys = Keywords(source)
    assembly.refuse(path, _refusals(content, keys))
    listed = read_dat(source)
    if len(listed.symbols) != len(content.sizes):
        raise source.error(
            f"there are {len(listed.symbols)} atoms, but the matrices have {len(content.sizes)}: "
            "the input was edited while OpenMX ran"
        )
    structure = replace(listed, name=str(path), positions=content.positions, cell=content.cell, wrapped=None)
    # DATA.PATH is relative to where OpenMX was started, which is above the output if that has its own folder.
    data, depth = structure.folders[0].parent, len(_output_folder(keys).parts)
    starts = [(given_input or path).parent, path.parent.joinpath(*[".."] * depth)]
    roots = [*basis_dirs, *(start / place for start in starts for place in (data, data.name, ""))]
    orbitals = assembly.find_orbitals(structure, [root / name for root in roots for name in ("", "PAO")])
    matrices = blocks_of_list(str(path), content.sizes, content.matrices)
    arranged = assembly.arranged(structure, orbitals, matrices, folded=False)
    logs = [f"{stem}.out", f"{keys.word('System.Name', stem)}.out"]
    _warn_of_doubts(keys, find_file(logs, [path.parent]))
    folders = [root / name for root in roots for name in ("", "VPS", "../VPS")]
    cores = _core_densities(structure.species, folders)
    filling = Filling(
        content.electrons, content.kelvin * _BOLTZMANN, None, assembly.spin_of(len(matrices) - 1)
    )
    return assembly.loaded_run(arranged, orbitals, "openmx", filling, cores)


def _output_folder(keys: Keywords) -> Path:
    """Where OpenMX writes. Its keyword has three r, and inputs have both spellings."""
    return Path(keys.word("System.CurrrentDirectory", keys.word("System.CurrentDirectory", ".")))


def _refusals(content: Scfout, keys: Keywords) -> list[str]:
    functional = keys.word("scf.XcType", "LDA")
    open_cores = keys.block("scf.pcc.opencore") if "<scf.pcc.opencore" in keys else []
    reasons = {
        assembly.SPINORS: len(content.matrices.values) > 3,
        assembly.not_pbe(functional, "scf.XcType"): functional.upper() != "GGA-PBE",
        assembly.HUBBARD: keys.flag("scf.Hubbard.U"),
        assembly.TRANSPORT: content.transport,
        assembly.CONSTRAINED + " (a core hole or emptied states)": any(map(keys.flag, _CONSTRAINTS)),
        "its core densities are spin-polarised (scf.pcc.opencore)": any(line.real(1) for line in open_cores),
        "its matrices are over orbitals that orbitalOpt.Method contracted: run again with the optimised .pao": (
            keys.word("orbitalOpt.Method", "off").lower() != "off"
        ),
    }
    return [reason for reason, applies in reasons.items() if applies]


def _warn_of_doubts(keys: Keywords, log: Path | None) -> None:
    """Warn of a metal electrode, and of a last self-consistent loop that ran out of steps."""
    if keys.word("ESM.switch", "off").lower() in ("on2", "on3", "on4"):
        warn(f"{keys['ESM.switch'].place}: the electrodes of ESM do not respond to a change of the density")
    steps = re.findall(r"SCF=\s*(\d{1,9})\s+NormRD=\s*(\S+)\s+Uele=\s*(\S+)", read_log(log))
    if not steps or int(steps[-1][0]) < keys.real("scf.maxIter", 40):
        return
    count, residual, energy = steps[-1]
    last, before = number(energy), number(steps[-2][2]) if int(count) > 1 and len(steps) > 1 else None
    # OpenMX stops when the band energy settles, which may happen in the very last step.
    if last is None or before is None or abs(last - before) > keys.real("scf.criterion", 1e-6) + 1e-12:
        assembly.warn_not_converged(log, f"NormRD is {residual} after {count} SCF steps")


def _core_densities(species: dict[str, Species], folders: list[Path]) -> dict[str, CoreTable | None]:
    cores: dict[str, CoreTable | None] = {}
    for label, kind in species.items():
        names = [kind.pseudopotential or f"{label}.vps"]
        if kind.ghost:
            cores[label] = None
        elif path := find_file(names, folders):
            cores[label] = read_vps_core(Source.read(path), kind.element)
        else:
            assembly.warn_of_unknown_core(label, not_found(names, folders))
    return cores


def read_vps_core(source: Source, element: str | None) -> CoreTable | None:
    """The core density of a ``.vps`` file for this element, or None if it has no core correction."""
    keys = Keywords(source)
    if (own := element_of_number(round(keys["AtomSpecies"].real(1)))) != element and own and element:
        raise source.error(f"this pseudopotential is for {own}, not for {element}")
    if not keys.flag("charge.pcc.calc"):
        keys.block(
            "Pseudo.Potentials"
        )  # A file that is cut off before the switch must not pass for one without.
        return None
    _, r, density = table(keys.block("density.PCC"), 3).T
    return r, density
