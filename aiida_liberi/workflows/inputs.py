"""From plain Python objects to the inputs of the WorkChains, and from those to the inputs of each stage."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import Process, ProcessBuilder
from aiida.engine.processes.builder import ProcessBuilderNamespace

from aiida_liberi.calculations.code import local_code
from aiida_liberi.calculations.labels import by_port, by_species
from aiida_liberi.data import BasisData, DensityData, structure_of
from aiida_liberi.data.structure import system_of
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.settings import STAGES, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures.structure import Species
from aiida_liberi.formats.systems.assignment import assign_bases
from aiida_liberi.stages.integrate.modes import Mode

_SHARED_OUT = ("resources", "cluster", "workers")  # options that are wasted on transform-orbitals


def basis_nodes(bases: Mapping[str, Basis], sources: Mapping[str, Any] | None = None) -> dict[str, BasisData]:
    """A `bases` or `auxiliary` namespace of stored nodes. `sources` holds the original files."""
    sources = sources or {}
    return by_port(
        {label: BasisData.get_or_create(basis, sources.get(label)) for label, basis in bases.items()}
    )


def system_inputs(structure: orm.StructureData | System, bases: Any = None) -> dict[str, Any]:
    """The inputs `structure` and `bases`.

    `bases` is one name for all kinds, such as ``"gpaw:dzp"``, or maps kinds or elements to `BasisData` nodes,
    `Basis` objects, files or names. A `System` brings its own.
    """
    if isinstance(structure, System):
        if bases is None:
            return {"structure": structure_of(structure), "bases": basis_nodes(structure.bases)}
        structure = structure_of(structure)
    if not isinstance(structure, orm.StructureData):
        raise InputError(f"structure must be a StructureData or a System, not {type(structure).__name__}")
    given = bases if isinstance(bases, Mapping) else {}
    nodes = {key: value for key, value in given.items() if isinstance(value, BasisData)}
    chosen, species = {}, {}
    for kind in structure.kinds:
        key = kind.name if kind.name in given else kind.symbols[0]
        if key in nodes:
            chosen[kind.name] = nodes[key]
        else:
            species[kind.name] = Species(kind.symbols[0])
    others = {key: value for key, value in given.items() if key not in nodes} if given else bases or ()
    loaded = assign_bases(species, others) if species else None
    made = basis_nodes(loaded.bases, loaded.sources) if loaded else {}
    return {"structure": structure, "bases": {**by_port(chosen), **made}}


def checked_system(inputs: Mapping[str, Any]) -> System:
    """The `System` of the inputs `structure` and `bases`. A missing or unused basis raises `InputError`."""
    nodes = by_species(inputs.get("bases"))
    system = system_of(inputs["structure"], {label: node.get_basis() for label, node in nodes.items()})
    if unused := sorted(set(nodes) - set(system.bases)):
        raise InputError(f"bases has {unused[0]!r}, but the structure's kinds are {', '.join(system.bases)}")
    return system


def mode_inputs(mode: Mode, sources: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The input nodes that ask for `mode`. `sources` holds the files that its auxiliary bases came from."""
    inputs: dict[str, Any] = {
        "derivatives": orm.Bool(mode.derivatives),
        "forces": orm.Bool(mode.forces),
        "auto_auxiliary": orm.Bool(mode.auxiliary == "auto"),
    }
    if mode.density is not None:
        inputs["density"] = DensityData(mode.density, mode.kmesh)
    if isinstance(mode.auxiliary, Mapping):
        inputs["auxiliary"] = basis_nodes(mode.auxiliary, sources)
    return inputs


def option_inputs(
    options: Mapping[str, Any] | None, cache: bool = True, stages: Sequence[str] = STAGES
) -> dict[str, Any]:
    """The namespace of each stage, from one set of `metadata.options`. The first stage needs one core."""
    options = dict(options or {})
    first = {name: value for name, value in options.items() if name not in _SHARED_OUT}
    if "num_machines" not in options.get("resources", {"num_machines": 1}):
        first["resources"] = options["resources"]  # a scheduler that counts in other units than our default
    caching = {} if cache else {"disable_cache": True}
    return {
        stage: {"metadata": {"options": first if stage == STAGES[0] else dict(options), **caching}}
        for stage in stages
    }


def code_of(code: orm.AbstractCode | str | None) -> orm.AbstractCode:
    """The code itself, the code with this label, or for None this Python on this machine."""
    return local_code() if code is None else orm.load_code(code) if isinstance(code, str) else code


def builder_of(process: type[Process], inputs: Mapping[str, Any]) -> ProcessBuilder:
    """A builder with these inputs. A mistyped key, or a value that a port refuses, raises `InputError`."""
    builder = process.get_builder()
    _fill(builder, inputs)
    return builder


def _fill(namespace: ProcessBuilderNamespace, values: Mapping[str, Any]) -> None:
    """Copy nested `values` into a builder, one port at a time.

    AiiDA would check a namespace that is assigned whole, and miss the ports that have defaults.
    """
    for name, value in values.items():
        if isinstance(value, Mapping) and isinstance(namespace.get(name), ProcessBuilderNamespace):
            _fill(namespace[name], value)
            continue
        try:
            namespace[name] = value
        except AttributeError:
            close = difflib.get_close_matches(str(name), dir(namespace), n=1)
            raise InputError(
                f"unknown input {name!r}{f': did you mean {close[0]!r}?' if close else ''}"
            ) from None
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {str(error).removeprefix('invalid attribute value ')}") from None


def stage_inputs(inputs: Mapping[str, Any], stage: str, settings: Settings) -> dict[str, Any]:
    """The `code`, `settings` and `metadata` of a stage's job, from a WorkChain's `define_jobs` inputs.

    The job gets only the settings that it reads, so a change of the others finds it in the cache.
    """
    metadata = thawed(inputs.get(stage, {}).get("metadata", {}))
    own = {"settings": orm.Dict(settings.to_dict(stage))} if stage in STAGES else {}
    return {"code": inputs["code"], "metadata": {**metadata, "call_link_label": stage}, **own}


def thawed(value: Any) -> Any:
    """A copy of a process's read-only nested inputs as plain dictionaries. The nodes are not copied."""
    return {key: thawed(item) for key, item in value.items()} if isinstance(value, Mapping) else value
