"""A run of OpenMX: its ``.scfout``, the ``.pao`` and ``.vps`` files of its species, and its ``.out``."""

from dataclasses import replace
from pathlib import Path

from aiida_liberi.dft.bands.filling import Filling
from aiida_liberi.dft.ingredients import Ingredients
from aiida_liberi.formats.pseudopotentials.vps import Vps
from aiida_liberi.formats.runs import assembly
from aiida_liberi.formats.runs.assembly import LoadedRun
from aiida_liberi.formats.runs.images import Arranged
from aiida_liberi.formats.runs.openmx import settings as openmx_settings
from aiida_liberi.formats.runs.openmx.hubbard import HARTREE, hubbard_terms
from aiida_liberi.formats.runs.openmx.log import Log
from aiida_liberi.formats.runs.openmx.scfout import Scfout, read_scfout
from aiida_liberi.formats.runs.pseudopotential_files import Gathered
from aiida_liberi.formats.runs.records import Evidence, Records
from aiida_liberi.formats.runs.sparse import blocks_of_list
from aiida_liberi.formats.structures.openmx import structure_of
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.systems.assignment import LoadedBases
from aiida_liberi.formats.text.keywords import Keywords
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import Source, number, plain_name

_BOLTZMANN = 8.617251324e-5 / HARTREE  # hartree/K, from OpenMX's own constants


def matrix_file(source: Source) -> Path:
    """The ``.scfout`` that an input file led to."""
    keys = Keywords(source, first_counts=True)
    here = Path(source.name).parent
    names = [f"{keys.word('System.Name', 'default')}.scfout"]
    folders = [here / _output_folder(keys), here]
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
        beside = find_file([f"{stem}.dat"], [path.parent])
        source = Source.read(given_input or beside or path.with_name(f"{stem}.dat"))
    keys = Keywords(source, first_counts=True)
    assembly.refuse(path, openmx_settings.refusals(content, keys))
    structure = _structure(path, content, keys)
    # DATA.PATH is relative to where OpenMX was started, which is above the output if that has its own folder.
    data = structure.folders[0].parent
    starts = [(given_input or path).parent, path.parent.joinpath(*[".."] * len(_output_folder(keys).parts))]
    roots = [*basis_dirs, *(start / place for start in starts for place in (data, data.name, ""))]
    orbitals = assembly.find_orbitals(structure, [root / name for root in roots for name in ("", "PAO")])
    arranged = _arranged(structure, orbitals, content)
    spins = len(arranged.matrices) - 1
    logs = [f"{stem}.out", f"{keys.word('System.Name', stem)}.out"]
    log = Log.read(find_file(logs, [path.parent]), content.chemical_potential)
    if failure := log.failure(keys):
        assembly.warn_not_converged(log.path, failure)
    files = _pseudopotentials(
        structure, keys, [root / name for root in roots for name in ("", "VPS", "../VPS")]
    )
    hubbards, other_forms = hubbard_terms(keys, orbitals.bases)
    ingredients = Ingredients(
        functional=openmx_settings.functional_of(keys) or "pbe",
        pseudopotentials=files.pseudopotentials,
        valences=files.valences,
        hubbard=hubbards[0],
        sampling=openmx_settings.sampling_of(content, keys, log),
    )
    records = Records(
        functional_evidence=Evidence.INPUT,
        functional_place=source.name,
        functionals=() if failure else tuple(dict.fromkeys(openmx_settings.FUNCTIONALS.values())),
        hubbards=tuple(hubbards[1:]),
        objections=(*openmx_settings.objections(keys), *other_forms),
        unconverged=failure is not None,
        external=openmx_settings.external_potentials(keys),
        printed=log.printed(spins),
        missing=files.missing,
    )
    filling = Filling(content.electrons, content.kelvin * _BOLTZMANN, None, assembly.spin_of(spins))
    return assembly.loaded_run(arranged, orbitals, "openmx", filling, files.cores, ingredients, records)


def _output_folder(keys: Keywords) -> Path:
    """Where OpenMX writes. Its keyword has three r, and inputs have both spellings."""
    return Path(keys.word("System.CurrrentDirectory", keys.word("System.CurrentDirectory", ".")))


def _structure(path: Path, content: Scfout, keys: Keywords) -> Structure:
    """The species of the input, at the positions that the matrices belong to."""
    listed = structure_of(keys)
    if len(listed.symbols) != len(content.sizes):
        raise keys.source.error(
            f"there are {len(listed.symbols)} atoms, but the matrices have {len(content.sizes)}: "
            "the input was edited while OpenMX ran"
        )
    return replace(listed, name=str(path), positions=content.positions, cell=content.cell, wrapped=None)


def _arranged(structure: Structure, orbitals: LoadedBases, content: Scfout) -> Arranged:
    """The matrices, with the density matrices unless a tool has left zeros in their place."""
    matrices = blocks_of_list(structure.name, content.sizes, content.matrices)
    density = None
    if any(values.any() for values in content.density.values):
        density = blocks_of_list(structure.name, content.sizes, content.density)
    return assembly.arranged(structure, orbitals, matrices, folded=False, density=density)


def _pseudopotentials(structure: Structure, keys: Keywords, folders: list[Path]) -> Gathered:
    files = Gathered()
    with_core = openmx_settings.has_core_correction(keys)
    listed = _listed_valences(keys)
    for label, kind in structure.species.items():
        names = [kind.pseudopotential or f"{label}.vps"]
        if kind.ghost or not with_core:
            files.cores[label] = None
        if kind.ghost:
            continue
        if label in listed:
            files.valences[label] = listed[label]
        if path := find_file(names, folders):
            files.add(label, Vps(Source.read(path), kind.element, with_core))
        else:
            files.missing[label] = not_found(names, folders)
    return files


def _listed_valences(keys: Keywords) -> dict[str, float]:
    """The valence charges by the first up and down electrons of the atoms, where a species' atoms agree on them."""
    sums: dict[str, set[float]] = {}
    for line in keys.block("Atoms.SpeciesAndCoordinates"):
        electrons = sum(number(word) or 0.0 for word in line.words[5:7])
        sums.setdefault(line.words[1], set()).add(round(electrons, 6))
    return {label: min(own) for label, own in sums.items() if len(own) == 1 and min(own) > 0}
