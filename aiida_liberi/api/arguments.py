"""The arguments that the plain-Python calls share."""

from collections.abc import Mapping
from typing import Any

from aiida_liberi.engine.interaction import check_kernel
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.stages.parallel.resources import Resources


def prepare(
    system: System,
    tolerance: float,
    omega: float | None,
    workers: Any,
    settings: Mapping[str, Any] | None,
    exchange_only: bool = False,
) -> tuple[Settings, Resources]:
    """Check the arguments that the calls share, and return them as settings and resources.

    The tolerance and ω may be given in `settings` instead. `workers` is a number of threads or a Dask client.
    """
    if not isinstance(system, System):
        raise InputError(f"system must be a System, not {type(system).__name__}")
    given = {"tolerance": tolerance, "omega": omega}
    for name, value in given.items():
        if value != getattr(Settings, name) and (settings or {}).get(name, value) != value:
            raise InputError(f"{name} is given twice, as an argument and in settings, with different values")
    chosen = Settings.from_dict({**given, **(settings or {})})
    check_kernel(system, chosen, exchange_only)
    return chosen, resources_for(workers)


def resources_for(workers: Any) -> Resources:
    """The resources that the argument `workers` names: a number of threads, a Dask client, or None for all cores."""
    return Resources(client=workers) if hasattr(workers, "submit") else Resources(workers=workers)


def fill(target: dict[str, Any] | None, report: Any) -> None:
    """Copy a stage's report into the caller's dictionary, if there is one."""
    if target is not None:
        target.update(report.to_dict())
