"""``aiida-liberi hybrid``: the gap and the bands of a hybrid functional, from a finished DFT run."""

import time
from typing import Any

import click

from aiida_liberi.cli.options import json_option
from aiida_liberi.cli.options.hybrid import (
    HybridRequest,
    hybrid_options,
    kpoints_option,
    read_kpoints,
    refuse_to_replace,
)
from aiida_liberi.cli.options.jobs import JobChoice, job_options
from aiida_liberi.cli.options.system import basis_dir_option
from aiida_liberi.cli.summary import kept_on_failure, print_hybrid, print_hybrid_estimate, was_cached
from aiida_liberi.errors import InputError
from aiida_liberi.report.suffixes import HYBRID, checked_suffix


@click.command()
@click.argument("path", metavar="RUN")
@basis_dir_option
@hybrid_options()
@click.option(
    "--report",
    "reports",
    multiple=True,
    metavar="FILE",
    help="Write the report (.html) or its plot (.png, .svg, .pdf). Repeat it for more.",
)
@click.option(
    "--output",
    "-o",
    "outputs",
    multiple=True,
    metavar="FILE",
    help="Write the bands (.txt, .npz), H and S for sisl (.TSHS) or the stored file (.h5). Repeat it for more.",
)
@kpoints_option
@job_options
@click.option("--dry-run", is_flag=True, help="Print the choices and the expected memory, and stop.")
@click.option(
    "--submit", is_flag=True, help="Hand the calculation to AiiDA's daemon, and do not wait for it."
)
@json_option
def hybrid(
    path: str,
    basis_dir: str | None,
    method: dict[str, Any],
    reports: tuple[str, ...],
    outputs: tuple[str, ...],
    kpoints: str | None,
    jobs: JobChoice,
    dry_run: bool,
    submit: bool,
    as_json: bool,
) -> None:
    """Put a hybrid functional on top of a finished DFT run: its gap, bands and Hamiltonian.

    RUN is a run of OpenMX, SIESTA or ABACUS: its matrix file (.scfout, .HSX, .TSHS, .nc, .csr), its input, or its
    folder. It may be in LDA or a GGA, with or without +U. The result is stored in your AiiDA profile, which is made
    if you have none.

    \b
    aiida-liberi hybrid si.scfout --report si.html
    aiida-liberi hybrid si.HSX --one-shot --output bands.txt --output hse.TSHS
    aiida-liberi hybrid defect.scfout --dry-run
    """
    start, files = time.monotonic(), list(dict.fromkeys([*reports, *outputs]))
    if submit and files:
        raise InputError("--submit does not wait for the result: write it later, with `aiida-liberi export`")
    for file in files:
        checked_suffix(file, HYBRID, "a hybrid calculation")
    request = HybridRequest.read(path, basis_dir, method, jobs)
    refuse_to_replace(request.loaded.run.name, files)
    points = read_kpoints(kpoints, request.loaded.run.system)
    if dry_run:
        return print_hybrid_estimate(request.estimate(jobs), as_json)

    from aiida import orm

    from aiida_liberi.cli.launch import hand_to_daemon
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.report.hybrid import write_files
    from aiida_liberi.report.hybrid_facts import facts_of
    from aiida_liberi.workflows.hybrid import HybridWorkChain, kpoints_node
    from aiida_liberi.workflows.inputs import builder_of

    inputs = request.inputs(jobs)
    del request  # the job needs the memory that the run's matrices take here
    inputs["skip_unused_overlaps"] = orm.Bool(True)
    if points is not None:
        inputs["kpoints"] = kpoints_node(inputs["run"], points)
    builder = builder_of(HybridWorkChain, inputs)
    if submit:
        return hand_to_daemon(builder, as_json)
    workchain = run_watched(builder, jobs.cache)
    require_success(workchain)
    result = workchain.outputs.hybrid
    with kept_on_failure(result):
        write_files(result, *files, kpoints=points)
    own = {"workchain": workchain.pk, "cached": was_cached(workchain), "files": files}
    print_hybrid({**facts_of(result), **own, "seconds": time.monotonic() - start}, as_json, jobs.profile)
