"""``aiida-liberi run``: compute the integrals of a structure, or J, K and forces."""

import time
from dataclasses import replace

import click

from aiida_liberi.cli.options import json_option
from aiida_liberi.cli.options.jobs import JobChoice, job_options
from aiida_liberi.cli.options.mode import ModeChoice, mode_options
from aiida_liberi.cli.options.output import OutputChoice, output_options
from aiida_liberi.cli.options.settings import SettingsChoice, settings_options
from aiida_liberi.cli.options.system import SystemChoice, system_options
from aiida_liberi.cli.summary import kept_on_failure, print_estimate, print_summary, summary_of
from aiida_liberi.errors import InputError


@click.command()
@system_options
@output_options
@mode_options
@settings_options
@job_options
@click.option(
    "--dry-run", is_flag=True, help="Print the counts and the expected time, memory and disk, and stop."
)
@click.option("--submit", is_flag=True, help="Hand the run to AiiDA's daemon, and do not wait for it.")
@json_option
def run(
    system: SystemChoice,
    output: OutputChoice,
    request: ModeChoice,
    settings: SettingsChoice,
    jobs: JobChoice,
    dry_run: bool,
    submit: bool,
    as_json: bool,
) -> None:
    """Compute the integrals of a structure, or J, K and forces.

    STRUCTURE is an OpenMX .dat, a SIESTA .fdf, an ABACUS STRU, any file that ASE reads, or the matrix file
    or the folder of a finished DFT run. The result is stored in your AiiDA profile, which is made if you have none.

    \b
    aiida-liberi run water.xyz --basis gpaw:dzp --output eri.npy
    aiida-liberi run water.xyz --basis O=O5.0.pao:s2p2d1 --basis H=H5.0.pao:s2p1
    aiida-liberi run GaAs.dat --basis-dir openmx/ --omega 0.15 --density dm.npy --kmesh 4 4 4
    aiida-liberi run si.scfout --levels 3 3 --omega 0.11 --tolerance 1e-4 --output levels.npy
    aiida-liberi run si.scfout --density si.scfout --omega 0.11 --forces --output jk.npz
    """
    from aiida_liberi.cli import capacity

    start, chosen = time.monotonic(), settings.load(jobs.profile)
    found = system.load(request.density, jobs)
    loaded, output = found.loaded, output.with_default(found.convention)
    if output.derivatives_output is not None:
        request = replace(request, derivatives=True)
    mode, auxiliary_files = request.load(found, system.basis_dir, output.convention)
    mode = output.with_orbitals(mode, loaded.system)
    mode.check(loaded.system, chosen)
    if submit and (output.output or output.derivatives_output):
        raise InputError("--submit does not wait for the result: write it later, with `aiida-liberi export`")
    writer = output.checked(loaded.system, mode.result, chosen, mode.forces, mode.orbitals)
    chosen = writer.needed(chosen)
    if dry_run:
        needs = capacity.estimate(loaded.system, chosen, mode, jobs.resources)
        return print_estimate({"functions": loaded.system.size, **needs}, as_json)

    code = jobs.load_code()
    capacity.require_room_for(loaded.system, chosen, mode, jobs.resources, code)

    from aiida_liberi.cli.launch import common_inputs, hand_to_daemon
    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.workflows import EriWorkChain
    from aiida_liberi.workflows.inputs import builder_of, mode_inputs

    inputs = common_inputs(loaded, settings.node(chosen), code, jobs, found.file)
    builder = builder_of(EriWorkChain, inputs | mode_inputs(mode, auxiliary_files))
    if submit:
        return hand_to_daemon(builder, as_json)
    workchain = run_watched(builder, jobs.cache)
    require_success(workchain)
    summary = summary_of(workchain, mode.result)
    with kept_on_failure(workchain.outputs[mode.result]):
        files = writer.write(workchain.outputs[mode.result])
    print_summary({**summary, "files": files, "seconds": time.monotonic() - start}, as_json, jobs.profile)
