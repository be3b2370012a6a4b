"""Describe the signatures, entry points, ports and flags that the release calls public.

`offered` is what a program may rely on, and may only grow. `required` is what it must give, and may only shrink.
"""

import inspect
from importlib.metadata import distribution
from pkgutil import resolve_name

import click
from aiida.engine import Process
from common import main_command, save

# The names of the release's docs/reference/python.md and of the pages that it links to, by module.
CALLABLES = {
    "": """Shell Shell.gaussian Shell.slater Shell.normalized Basis Basis.normalized load_basis System read_system
        labels eri jk jk_gradient one_electron Orbital integral three_center two_center DensityFit
        DensityFit.coulomb DensityFit.exchange DensityFit.factor to_pyscf write_fcidump""",
    ".steps": """LinearTransform LinearTransform.forward LinearTransform.inverse LinearTransform.series
        LogTransform LogTransform.forward LogTransform.inverse LogTransform.series gaunt expansion_center
        transform_orbital gamma alpha overlap transform_overlap to_laguerre laguerre_integral""",
    ".data": """BasisData.get_or_create DensityData.__init__ DensityData.get_array OverlapsData.get_pair
        TransformsData.get_bases IntegralsData.get_value IntegralsData.get_block IntegralsData.get_gradient_block
        IntegralsData.get_array ContractionData.get_jk ContractionData.get_array FactorData.get_factor
        FactorData.get_array structure_of Query Query.rows Query.nodes Query.builder find_integrals""",
    ".data.functions": "function_labels function_indices",
    ".calculations": "local_code port_name",
    ".workflows": """run_here find_or_compute EriWorkChain.get_builder_from_protocol
        ConvergenceWorkChain.get_builder_from_protocol SweepWorkChain.get_builder_from_protocol""",
    ".report.study": "write_report",
    ".report.table": "text_table",
}
ERRORS = "LiberiError InputError ResourceError AccuracyWarning InputWarning"
EXPORTING = ("", ".steps", ".data", ".calculations", ".workflows")
ENTRY_POINTS = {
    "aiida.cmdline.data": "liberi",
    "aiida.node": "process.calculation.calcjob.liberi",
    "aiida.data": """liberi.basis liberi.density liberi.factor liberi.integrals liberi.jk liberi.overlaps
        liberi.transforms""",
    "aiida.calculations": "liberi.build_overlaps liberi.integrate liberi.transform_orbitals",
    "aiida.parsers": "liberi.build_overlaps liberi.integrate liberi.transform_orbitals",
    "aiida.workflows": "liberi.convergence liberi.eri liberi.integrate liberi.sweep",
}
offered, required = {}, {}


def describe_callable(title, function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    required[title] = {each.name for each in named if each.default is each.empty}
    offered[title] = {
        "positions": {n: each.name for n, each in enumerate(named) if each.kind != each.KEYWORD_ONLY},
        "keywords": {each.name for each in named if each.kind != each.POSITIONAL_ONLY},
        "defaults": {each.name: repr(each.default) for each in named if each.default is not each.empty},
    }


def ports(namespace, prefix=""):
    """Every port and namespace below this one, with its dotted name."""
    for name, port in namespace.items():
        yield prefix + name, port
        if hasattr(port, "items"):
            yield from ports(port, f"{prefix}{name}.")


def port_fields(port):
    types = port.valid_type if isinstance(port.valid_type, tuple) else (port.valid_type,)
    described = {"types": {getattr(each, "__name__", None) for each in types}}
    if hasattr(port, "has_default") and port.has_default() and not callable(port.default):
        described["default"] = repr(port.default)
    return described


def describe_process(title, spec):
    required[title] = {name for name, port in ports(spec.inputs) if port.required and not port.has_default()}
    offered[title] = {
        "inputs": {name: port_fields(port) for name, port in ports(spec.inputs)},
        "outputs": {name: port_fields(port) for name, port in ports(spec.outputs)},
        "exit codes": {name: code.status for name, code in spec.exit_codes.items()},
    }


def option_fields(option):
    choices = set(getattr(option.type, "choices", ()))
    return {"nargs": option.nargs, "multiple": option.multiple, "flag": option.is_flag, "choices": choices}


def describe_commands(title, group):
    context = click.Context(group)
    for name in group.list_commands(context):
        parameters = group.get_command(context, name).params
        options = [each for each in parameters if isinstance(each, click.Option)]
        required[f"{title} {name}"] = {n for n, each in enumerate(parameters) if each.required}
        offered[f"{title} {name}"] = {
            flag: option_fields(option) for option in options for flag in option.opts + option.secondary_opts
        }


for module, names in CALLABLES.items():
    for name in names.split():
        describe_callable(f"aiida_liberi{module}:{name}", resolve_name(f"aiida_liberi{module}:{name}"))
for name in ERRORS.split():
    offered[name] = {base.__name__ for base in resolve_name(f"aiida_liberi:{name}").__mro__}
offered["__all__"] = {module: set(resolve_name(f"aiida_liberi{module}:__all__")) for module in EXPORTING}

declared = distribution("aiida-liberi").entry_points
offered["entry points"] = {(entry.group, entry.name) for entry in declared}
for group, names in ENTRY_POINTS.items():
    for name in names.split():
        loaded = declared.select(group=group)[name].load()
        if isinstance(loaded, click.Group):
            describe_commands("verdi data liberi", loaded)
        elif issubclass(loaded, Process):
            describe_process(f"{group}:{name}", loaded.spec())
describe_commands("aiida-liberi", main_command())
save({"offered": offered, "required": required})
