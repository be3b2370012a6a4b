"""The orbitals and the pseudopotentials of an ABACUS run's species."""

from pathlib import Path

from aiida_liberi.formats.pseudopotentials.upf import MESH_RADIUS, Upf, is_upf
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.abacus.account import Account
from aiida_liberi.formats.runs.pseudopotential_files import Gathered
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.systems.assignment import LoadedBases
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import Source

_NORM_ERROR = 1e-6


def orbitals_of(structure: Structure, account: Account, basis_dirs: list[Path]) -> LoadedBases:
    """The basis of each species. ABACUS normalises each radial function as it reads it."""
    orbitals = assembly.find_orbitals(structure, _folders(account, "orbital_dir", basis_dirs))
    for label, basis in orbitals.bases.items():
        if any(abs(shell.norm - 1) > _NORM_ERROR for shell in basis):
            orbitals.bases[label] = basis.normalized()
    return orbitals


def pseudopotentials_of(
    structure: Structure, account: Account, basis_dirs: list[Path]
) -> tuple[Gathered, dict[str, str]]:
    """What the files or else the log give for each species, and the functional that each file spells, by its name."""
    log = account.log
    is_augmented = any(kind.upper() in ("US", "USPP", "PAW") for kind in log.values("pseudopotential type"))
    folders = _folders(account, "pseudo_dir", basis_dirs)
    gathered = Gathered()
    made_for = {}
    for label, kind in structure.species.items():
        name = kind.pseudopotential or f"{label}.upf"
        if kind.ghost:
            gathered.cores[label] = None
            continue
        if (valence := log.of_pseudopotential(name, "valence electrons")) is not None:
            gathered.valences[label] = valence
        if log.of_pseudopotential(name, "nonlocal core correction") == 0:
            gathered.cores[label] = None
        if (path := find_file([name], folders)) is None:
            gathered.missing[label] = not_found([name], folders)
        elif is_upf(source := Source.read(path)) or "upf" in path.name.lower():
            upf = Upf(source, account.parameters.real("pseudo_rcut", MESH_RADIUS))
            is_augmented |= upf.augmented
            made_for[source.name] = upf.functional
            gathered.add(label, upf)
        else:
            gathered.missing[label] = f"{path} is not a UPF file"
    if is_augmented:
        assembly.refuse(Path(structure.name), [assembly.PAW])
    return gathered, made_for


def _folders(account: Account, parameter: str, basis_dirs: list[Path]) -> list[Path]:
    """Where to look. The user's INPUT may know where the files are now, if they are not where the run had them."""
    named = (account.start / each.word(parameter, ".") for each in (account.parameters, account.given))
    return [*basis_dirs, *named, account.start, account.output]
