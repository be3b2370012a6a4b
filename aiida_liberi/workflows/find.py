"""Find a set of integrals, or else compute it."""

import warnings
from collections.abc import Mapping
from typing import Any

from aiida import orm

from aiida_liberi.calculations.integrity import is_damaged
from aiida_liberi.data import IntegralsData
from aiida_liberi.data.query import find_integrals
from aiida_liberi.engine.system import System
from aiida_liberi.errors import AccuracyWarning, LiberiError
from aiida_liberi.workflows.eri import EriWorkChain
from aiida_liberi.workflows.jobs import cause_of, warnings_of
from aiida_liberi.workflows.launch import run_here


def find_or_compute(
    system: System,
    tolerance: float = 1e-6,
    omega: float | None = None,
    *,
    kernel: str = "erfc",
    derivatives: bool = False,
    code: orm.AbstractCode | str | None = None,
    options: Mapping[str, Any] | None = None,
) -> IntegralsData:
    """A stored set of this system that is at least as accurate as asked. Jobs run only if there is no whole one.

    `code` and `options` are those of `EriWorkChain.get_builder_from_protocol`.
    """
    found = find_integrals(system, tolerance, omega, kernel=kernel, derivatives=derivatives)
    if found is not None and not is_damaged(found):
        return found
    settings = {"tolerance": tolerance, "omega": omega, "kernel": kernel}
    builder = EriWorkChain.get_builder_from_protocol(system, code=code, settings=settings, options=options)
    builder["derivatives"] = orm.Bool(derivatives)
    node = run_here(builder)
    if not node.is_finished_ok:
        raise LiberiError(cause_of(node))
    for warning in warnings_of(node):
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    return node.outputs.integrals
