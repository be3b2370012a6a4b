"""The inputs that the two studies of integrals share, and their checks."""

from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_liberi.calculations import IntegrateCalculation
from aiida_liberi.calculations.base import settings_of, validator
from aiida_liberi.calculations.integrate import mode_of
from aiida_liberi.data.functions import function_indices
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.workflows import criteria
from aiida_liberi.workflows.compare import quartet_rows
from aiida_liberi.workflows.inputs import checked_system
from aiida_liberi.workflows.jobs import check_jobs, define_jobs

RI_INPUTS = ("auxiliary", "auto_auxiliary")


def define_study(spec: Any) -> None:
    """Add the inputs of the jobs, and of the measure."""
    define_jobs(spec)
    spec.expose_inputs(IntegrateCalculation, include=("density", *RI_INPUTS))
    spec.inputs["density"].help = "Measure the change of this density's exchange energy."
    spec.input(
        "tolerance",
        valid_type=orm.Float,
        required=False,
        validator=validator(lambda node: Settings(tolerance=node.value)),
        help="The error to stay below, in hartree. By default, the tolerance of `settings`.",
    )
    spec.input(
        "quartets",
        valid_type=orm.List,
        required=False,
        help="Measure these integrals alone: rows of four indices or labels, such as O1:2px.",
    )
    spec.input(
        "sample",
        valid_type=orm.Bool,
        required=False,
        help="Measure a telling sample of blocks. By default, in large systems and crystals.",
    )


def check_study(inputs: Mapping[str, Any]) -> None:
    """Raise `InputError` unless the inputs of `define_study` go together."""
    system = checked_system(inputs)
    mode_of(inputs).check(system, settings_of(inputs))
    measures = [name for name in ("density", "quartets") if name in inputs]
    measures += ["sample"] if inputs.get("sample") else []
    if len(measures) > 1:
        raise InputError(f"a study has one measure, but {' and '.join(measures)} are given")
    if "quartets" in inputs:
        quartets_of(system, inputs["quartets"])
    check_jobs(inputs)


def quartets_of(system: System, quartets: orm.List) -> Any:
    """The input `quartets`, as rows of indices and cells."""
    rows = [
        [*function_indices(system, row[:4]), *row[4:]] if isinstance(row, list | tuple) else row
        for row in quartets.get_list()
    ]
    return quartet_rows(system, rows)


def check_sweep(inputs: Mapping[str, Any], setting: Any, values: Any) -> None:
    """Raise `InputError` unless this setting can be swept, over these values if they are given."""
    if criteria.checked_setting(setting) == "ri_threshold" and not inputs.get("auto_auxiliary"):
        raise InputError("ri_threshold prunes an automatic auxiliary basis, so its sweep needs that basis")
    if setting == "density_screening" and "density" not in inputs:
        raise InputError("density_screening acts only on J and K, so its sweep needs a density")
    if values is not None:
        criteria.checked_values(setting, values)
