"""A run of SIESTA: its ``.HSX``, ``.TSHS`` or ``.nc``, and what the files beside that say of it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.bands.sampling import Smearing
from aiida_liberi.dft.ingredients import Ingredients
from aiida_liberi.errors import InputError
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.assembly import LoadedRun
from aiida_liberi.formats.runs.images import Arranged
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.formats.runs.siesta import account as siesta_account
from aiida_liberi.formats.runs.siesta import beliefs as siesta_beliefs
from aiida_liberi.formats.runs.siesta.density import stored_density
from aiida_liberi.formats.runs.siesta.kpoints import own_points, printed_levels
from aiida_liberi.formats.runs.siesta.matrices import SiestaMatrices, read_hsx
from aiida_liberi.formats.runs.siesta.names import suffix_of
from aiida_liberi.formats.runs.siesta.netcdf import read_netcdf
from aiida_liberi.formats.runs.siesta.species import Atoms, atoms_of, ions_of
from aiida_liberi.formats.runs.siesta.spin import fixed_spin, without_shift
from aiida_liberi.formats.runs.siesta.tshs import is_export, read_tshs
from aiida_liberi.formats.runs.siesta.witnesses import Witnesses, witnesses_of
from aiida_liberi.formats.runs.sparse import blocks_of_elements

_READERS = {"hsx": read_hsx, "tshs": read_tshs, "nc": read_netcdf}
_EXPORT = (
    "it is a hybrid's Hamiltonian that aiida-liberi wrote, and would be corrected twice; name the run's file"
)


def load(path: Path, given_input: Path | None, basis_dirs: list[Path]) -> LoadedRun:
    """The run of a matrix file. `given_input` is the input or the log through which the user named it."""
    if suffix_of(path) == "tshs" and is_export(path):
        assembly.refuse(path, [_EXPORT])
    content = _READERS[suffix_of(path)](path)
    if content.components > 2:
        assembly.refuse(path, [assembly.SPINORS])
    witnesses = witnesses_of(path, content, given_input)
    assembly.refuse(path, _refusals(content, witnesses))
    folders = [*basis_dirs, path.parent]
    content = replace(content, density=stored_density(path, content))
    inputs = [each.fdf for each in witnesses.all if each.fdf and "ChemicalSpeciesLabel" in each.fdf]
    return _run_of(path, atoms_of(path, content, inputs, folders), witnesses, folders)


def _refusals(content: SiestaMatrices, witnesses: Witnesses) -> list[str]:
    """The reasons that the matrix file or the run's own records give, each once."""
    reasons: dict[str, str] = {}
    for account in witnesses.records:
        reasons = dict(zip(account.refusals, account.placed_refusals, strict=True)) | reasons
    if content.lacks_fermi_level:
        reasons.setdefault(siesta_account.SETUP_ONLY, f"{siesta_account.SETUP_ONLY} (it has no Fermi level)")
    if content.transport:
        reasons.setdefault(siesta_account.TRANSPORT, siesta_account.TRANSPORT)
    return list(reasons.values())


def _run_of(path: Path, atoms: Atoms, witnesses: Witnesses, folders: Sequence[Path]) -> LoadedRun:
    content = atoms.content
    parts = _arranged(path, atoms)
    ions = ions_of(atoms)
    try:
        hubbard = siesta_beliefs.hubbard(witnesses, ions, list(atoms.structure.species), folders)
    except InputError as error:
        raise InputError(f"{path}: the run cannot be used: {error}") from None
    objections = (*siesta_beliefs.objections(witnesses), *hubbard.objections)
    if ions.missing:  # Only the rebuilt Hamiltonian could overrule them.
        assembly.refuse(path, objections)
    functional = siesta_beliefs.functional(witnesses, ions)
    sampling, points = own_points(path, content, witnesses.log.mesh() if witnesses.log else None)
    printed = printed_levels(path, content, None if points is None else points * parts.structure.pbc)
    spin = fixed_spin(content, witnesses, parts, printed)
    if spin.shift:
        parts = replace(parts, matrices=without_shift(parts.matrices, spin.shift))
    smearing = _smearing(witnesses, content.temperature)
    temperature = content.temperature if smearing is None else smearing.temperature
    filling = Filling(content.electrons, temperature, spin.moment, assembly.spin_of(content.components))
    ingredients = Ingredients(
        functional=functional.name,
        pseudopotentials=ions.pseudopotentials,
        valences=_valences(atoms),
        hubbard=hubbard.term,
        sampling=None if sampling is None else replace(sampling, smearing=smearing),
    )
    records = Records(
        functional_evidence=functional.evidence,
        functional_place=functional.place,
        functionals=functional.others,
        hubbards=hubbard.others,
        moments=spin.others,
        shifted_spin=spin.shift is None,
        objections=objections,
        unconverged=_warned_of_convergence(witnesses),
        external=siesta_beliefs.external(witnesses),
        printed=printed,
        missing=ions.missing,
    )
    return assembly.loaded_run(parts, atoms.orbitals, "siesta", filling, ions.cores, ingredients, records)


def _arranged(path: Path, atoms: Atoms) -> Arranged:
    content = atoms.content
    blocks = blocks_of_elements(str(path), content.sizes, [content.matrices()])
    count = len(content.values)
    density = blocks[count:] if content.density else None
    return assembly.arranged(atoms.structure, atoms.orbitals, blocks[:count], content.folded, density)


def _smearing(witnesses: Witnesses, width: float) -> Smearing | None:
    name, order = next((each.occupation for each in witnesses.all if each.occupation), ("FD", 0))
    if not width > 0 or name not in ("MP", "COLD"):
        return None
    return Smearing("cold", width) if name == "COLD" else Smearing("methfessel-paxton", width, order)


def _valences(atoms: Atoms) -> dict[str, float]:
    """Those that the matrix file gives."""
    stored = zip(atoms.content.labels, atoms.content.valences, strict=True)
    species = atoms.structure.species
    return {label: valence for label, valence in stored if label in species and not species[label].ghost}


def _warned_of_convergence(witnesses: Witnesses) -> bool:
    log = witnesses.log
    if log is None or (evidence := log.lack_of_convergence()) is None:
        return False
    assembly.warn_not_converged(log.path, evidence)
    return True
