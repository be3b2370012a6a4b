"""From plain Python objects to the inputs of the WorkChains, and from those to the inputs of each stage."""

import difflib
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.engine import Process, ProcessBuilder
from aiida.engine.processes.builder import ProcessBuilderNamespace

from aiida_liberi.calculations.code import local_code
from aiida_liberi.calculations.integrity import is_damaged
from aiida_liberi.calculations.labels import by_port, by_species
from aiida_liberi.calculations.resources import ONE_CORE, SLOT_KEYS, one_core
from aiida_liberi.data import BasisData, DensityData, OrbitalsData, structure_of
from aiida_liberi.data.structure import system_of
from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.settings import STAGES, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures.structure import Species
from aiida_liberi.formats.systems.assignment import assign_bases
from aiida_liberi.stages.integrate.modes import Mode

_SHARED_OUT = ("resources", "cluster", "workers", "interface")  # options that a job on one core goes without


def basis_nodes(bases: Mapping[str, Basis], sources: Mapping[str, Any] | None = None) -> dict[str, BasisData]:
    """A `bases` or `auxiliary` namespace of stored nodes. `sources` holds the original files."""
    sources = sources or {}
    return by_port({label: _basis_node(basis, sources.get(label)) for label, basis in bases.items()})


def _basis_node(basis: Basis, source: Any) -> BasisData:
    node = BasisData.get_or_create(basis, source)
    return BasisData(basis, source).store() if is_damaged(node) else node


def system_inputs(structure: orm.StructureData | System, bases: Any = None) -> dict[str, Any]:
    """The inputs `structure` and `bases`.

    `bases` is one name for all kinds, such as ``"gpaw:dzp"``, or maps kinds or elements to `BasisData` nodes,
    `Basis` objects, files, names or `SinglefileData` nodes. A `SinglefileData` may come with a selection, as in
    ``(node, "s2p2d1")``. A `System` brings its own bases.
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
    others = (
        {key: value for key, value in given.items() if key not in nodes}
        if given
        else ()
        if bases is None
        else bases
    )
    with tempfile.TemporaryDirectory() as folder:
        loaded = assign_bases(species, _on_disk(others, Path(folder))) if species else None
        made = basis_nodes(loaded.bases, loaded.sources) if loaded else {}
    return {"structure": structure, "bases": {**by_port(chosen), **made}}


def _on_disk(choice: Any, folder: Path) -> Any:
    """A choice of bases, with each `SinglefileData` in it written below `folder` and replaced by its path."""
    if isinstance(choice, orm.SinglefileData):
        path = Path(tempfile.mkdtemp(dir=folder), Path(choice.filename).name)
        path.write_bytes(choice.get_content("rb"))
        return str(path)
    if isinstance(choice, Mapping):
        return {key: _on_disk(value, folder) for key, value in choice.items()}
    if isinstance(choice, tuple) and [*map(type, choice)] == [orm.SinglefileData, str]:
        return f"{_on_disk(choice[0], folder)}:{choice[1]}"
    return [_on_disk(value, folder) for value in choice] if isinstance(choice, list | tuple) else choice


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
        "stress": orm.Bool(mode.stress),
        "auto_auxiliary": orm.Bool(mode.auxiliary == "auto"),
    }
    if mode.density is not None:
        inputs["density"] = DensityData(mode.density, mode.kmesh)
    if mode.orbitals is not None:
        inputs["orbitals"] = OrbitalsData(mode.orbitals)
    if isinstance(mode.auxiliary, Mapping):
        inputs["auxiliary"] = basis_nodes(mode.auxiliary, sources)
    return inputs


def option_inputs(
    options: Mapping[str, Any] | None, cache: bool = True, stages: Sequence[str] = STAGES
) -> dict[str, Any]:
    """The namespace of each stage, from one set of `metadata.options`. The first stage needs one core."""
    options, caching = dict(options or {}), {} if cache else {"disable_cache": True}
    return {
        stage: {
            "metadata": {"options": _unshared(options) if stage == STAGES[0] else dict(options), **caching}
        }
        for stage in stages
    }


def on_one_core(options: Mapping[str, Any], computer: orm.Computer) -> dict[str, Any]:
    """The same `metadata.options`, such as the queue and the account, for a job that needs one core."""
    return {**_unshared(options), "resources": one_core(computer, options.get("resources", {}))}


def _unshared(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in _SHARED_OUT}


def code_of(code: orm.AbstractCode | str | None) -> orm.AbstractCode:
    """The code itself, the code with this label, or for None this Python on this machine."""
    return local_code() if code is None else orm.load_code(code) if isinstance(code, str) else code


def builder_of(process: type[Process], inputs: Mapping[str, Any]) -> ProcessBuilder:
    """A builder with these inputs. A mistyped key, or a value that a port refuses, raises `InputError`."""
    builder = process.get_builder()
    _fill(builder, inputs)
    return builder


def override(builder: ProcessBuilder, overrides: Mapping[str, Any] | None) -> None:
    """Merge nested `overrides` into a builder, as the `get_builder_from_protocol` of other plugins does.

    Plain values become nodes where a port wants one. A plain dictionary adds to the `Dict` that a port has.
    """
    if not isinstance(overrides, Mapping | None):
        raise InputError(f"overrides must be a dictionary of inputs, not {type(overrides).__name__}")
    _fill(builder, _as_inputs(builder.process_class.spec().inputs, builder, overrides or {}))


def _as_inputs(ports: Any, present: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with nodes in the place of plain values, for those of `ports` that take nodes."""
    inputs = dict(values)
    for name, value in values.items():
        port, old = ports.get(name), present.get(name)
        if port is None and len(ports):  # a builder takes any name at its top level, a mistyped one too
            raise _unknown(name, list(ports))
        if isinstance(port, Mapping):
            inputs[name] = _as_inputs(port, old or {}, value) if isinstance(value, Mapping) else value
        elif port is None or port.is_metadata or isinstance(value, orm.Node):
            continue
        elif name == "code":
            inputs[name] = code_of(value)
        elif isinstance(value, Mapping):
            inputs[name] = orm.Dict({**(old.get_dict() if isinstance(old, orm.Dict) else {}), **value})
        elif isinstance(value, bool | int | float | str | list):
            inputs[name] = orm.to_aiida_type(value)
    return inputs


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
            raise _unknown(name, dir(namespace)) from None
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {str(error).removeprefix('invalid attribute value ')}") from None


def _unknown(name: str, known: list[str]) -> InputError:
    close = difflib.get_close_matches(str(name), known, n=1)
    return InputError(f"unknown input {name!r}{f': did you mean {close[0]!r}?' if close else ''}")


def stage_inputs(inputs: Mapping[str, Any], stage: str, settings: Settings) -> dict[str, Any]:
    """The `code`, `settings` and `metadata` of a stage's job, from a WorkChain's `define_jobs` inputs.

    The job gets only the settings that it reads, so a change of the others finds it in the cache.
    """
    metadata = thawed(inputs.get(stage, {}).get("metadata", {}))
    options, computer = metadata.setdefault("options", {}), inputs["code"].computer
    if computer is not None and options.get("resources", ONE_CORE) == ONE_CORE:
        # The ports' default counts nodes. SGE and LSF count slots, in the parallel environment of the other jobs.
        others = (_resources_in(namespace) for namespace in inputs.values() if isinstance(namespace, Mapping))
        options["resources"] = one_core(
            computer, next((r for r in others if any(key in r for key in SLOT_KEYS)), {})
        )
    own = {"settings": orm.Dict(settings.to_dict(stage))} if stage in STAGES else {}
    return {"code": inputs["code"], "metadata": {**metadata, "call_link_label": stage}, **own}


def _resources_in(namespace: Mapping[str, Any]) -> Mapping[str, Any]:
    metadata = namespace.get("metadata")
    return metadata.get("options", {}).get("resources", {}) if isinstance(metadata, Mapping) else {}


def thawed(value: Any) -> Any:
    """A copy of a process's read-only nested inputs as plain dictionaries. The nodes are not copied."""
    return {key: thawed(item) for key, item in value.items()} if isinstance(value, Mapping) else value
