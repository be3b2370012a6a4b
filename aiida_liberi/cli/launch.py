"""Turn the options of a command into the inputs of a WorkChain, and hand that to the daemon."""

from pathlib import Path
from typing import Any

import click
from aiida import engine, orm
from aiida.common import InvalidOperation

from aiida_liberi.cli.options.jobs import JobChoice
from aiida_liberi.cli.summary import print_json
from aiida_liberi.data import structure_of
from aiida_liberi.errors import InputError
from aiida_liberi.formats.systems.loading import LoadedSystem
from aiida_liberi.workflows.inputs import basis_nodes, option_inputs


def common_inputs(
    loaded: LoadedSystem,
    settings: orm.Dict,
    code: orm.AbstractCode,
    jobs: JobChoice,
    structure_file: str | None = None,
) -> dict[str, Any]:
    """The inputs that a run and a study share. `structure_file` is the path of the user's file, to keep."""
    kept = (
        {}
        if structure_file is None
        else {"structure_file": orm.SinglefileData(Path(structure_file).expanduser().absolute())}
    )
    return {
        **kept,
        "structure": structure_of(loaded.system),
        "bases": basis_nodes(loaded.system.bases, loaded.sources),
        "settings": settings,
        "code": code,
        **option_inputs(jobs.options, jobs.cache),
    }


def hand_to_daemon(builder: engine.ProcessBuilder, as_json: bool) -> None:
    """Submit a builder, and say how to follow it."""
    try:
        node = engine.submit(builder)
    except (InvalidOperation, ValueError) as error:
        raise InputError(f"--submit: {str(error).partition('. To run')[0]}") from None
    if as_json:
        print_json({"workchain": node.pk})
    else:
        click.echo(
            f"Submitted. Follow it with `verdi process status {node.pk}`, and then `aiida-liberi list`"
        )
