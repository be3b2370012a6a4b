"""``aiida-liberi hubbard``: the Slater integrals, U, J and the U matrix of one shell."""

import time
from collections.abc import Mapping
from typing import Any

import click

from aiida_liberi.cli.options import json_option
from aiida_liberi.cli.options.jobs import JobChoice, job_options
from aiida_liberi.cli.options.settings import SettingsChoice, settings_options
from aiida_liberi.cli.summary import print_json, was_cached
from aiida_liberi.report.terminal import aligned

_BARE = "These are bare values, and not those of a solid: its other electrons screen U to a fraction of this."
_SCREENED = (
    "These values hold for the model kernel that you chose. The screening of a real solid is not computed."
)


@click.command()
@click.argument("shell", metavar="FILE:SHELL")
@click.option(
    "--output", "-o", metavar="FILE", help="Write the U matrix <ab|v|cd> in hartree, as .npy or .txt."
)
@click.option(
    "--harmonics",
    type=click.Choice(["real", "complex"]),
    default="real",
    help="Those of the U matrix. Complex ones come as m = -l...l.  [default: real]",
)
@click.option(
    "--convention",
    default="standard",
    metavar="CODE",
    help="Order and signs of the real harmonics, such as wannier90 or vasp.  [default: standard]",
)
@settings_options
@job_options
@json_option
def hubbard(
    shell: str,
    output: str | None,
    harmonics: str,
    convention: str,
    settings: SettingsChoice,
    jobs: JobChoice,
    as_json: bool,
) -> None:
    """Give a shell's Slater integrals F^k, its U and J, and its U matrix.

    FILE is anything that --basis takes, and SHELL is d1 for its first d shell, d2 for the second, and so on.
    Bare values are not those of a solid, whose other electrons screen U to a fraction of them.

    \b
    aiida-liberi hubbard Fe6.0S.pao:d1
    aiida-liberi hubbard Fe=def2-svp:d1 --omega 0.5 --convention wannier90 --output u.npy
    """
    from aiida_liberi.api.hubbard import harmonic_rows, lone_shell
    from aiida_liberi.engine.conventions import labels
    from aiida_liberi.formats.export.hubbard import check_matrix_file, export_matrix
    from aiida_liberi.formats.systems.loading import LoadedSystem

    start, chosen, atom = time.monotonic(), settings.load(jobs.profile), lone_shell(shell)
    harmonic_rows(atom, harmonics, convention)
    if output is not None:
        check_matrix_file(output)
    code = jobs.load_code()

    from aiida import orm

    from aiida_liberi.cli.launch import common_inputs
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.workflows.hubbard import HubbardWorkChain
    from aiida_liberi.workflows.inputs import builder_of

    inputs = common_inputs(LoadedSystem(atom, {}), settings.node(chosen), code, jobs)
    inputs |= {"harmonics": orm.Str(harmonics), "convention": orm.Str(convention)}
    workchain = run_watched(builder_of(HubbardWorkChain, inputs), jobs.cache)
    require_success(workchain)
    numbers, matrix = workchain.outputs.hubbard.get_dict(), workchain.outputs.matrix.get_array()
    names = [f"m = {m}" for m in range(-numbers["l"], numbers["l"] + 1)]
    if harmonics == "real":
        names = [label.split()[-1] for label in labels(atom, convention)]
    if output is not None:
        export_matrix(matrix, names, chosen, output)
    facts = {
        "shell": atom.bases[atom.symbols[0]].name,
        **numbers,
        "tolerance": chosen.tolerance,
        "settings": chosen.to_dict(),
        "note": _SCREENED if chosen.omega else _BARE,
        "orbitals": names,
        "workchain": workchain.pk,
        "uuid": workchain.uuid,
        "cached": was_cached(workchain),
        "files": [] if output is None else [output],
        "seconds": time.monotonic() - start,
    }
    if as_json:
        return print_json({**facts, "matrix": matrix.tolist()})
    click.echo(_text(facts))


def _text(facts: Mapping[str, Any]) -> str:
    """The parameters in hartree and in eV, how they were made, and what they mean."""
    from aiida_liberi.data.runs import HARTREE_IN_EV

    names = [*(f"F{k}" for k in range(0, 2 * facts["l"] + 1, 2)), "U", "J"]
    table = [[name, f"{facts[name]:.10f}", f"{facts[name] * HARTREE_IN_EV:.4f}"] for name in names]
    screening = {name: facts["settings"][name] for name in ("kernel", "omega") if name in facts["settings"]}
    rows = {
        "shell": facts["shell"],
        "kernel": ", ".join(f"{name} = {each}" for name, each in screening.items())
        if "omega" in screening
        else "1/r",
        "error estimate": f"{facts['error_estimate']:.1e} hartree (tolerance {facts['tolerance']:g})",
        "workchain": f"{facts['workchain']} ({facts['uuid']})",
    }
    if facts["files"]:
        rows["wrote"] = f"{facts['files'][0]}, in the orbitals {', '.join(facts['orbitals'])}"
    parts = aligned([["", "hartree", "eV"], *table], last="right"), aligned(list(rows.items())), facts["note"]
    return "\n\n".join(parts)
