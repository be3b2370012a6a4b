"""The command that runs the main job."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import (
    JobChoice,
    SettingsChoice,
    SystemChoice,
    gathered,
    job_options,
    json_option,
    settings_options,
    system_options,
)
from aiida_liberi.cli.output import OutputChoice, output_options
from aiida_liberi.cli.summary import print_estimate, print_json, print_summary, summary_of
from aiida_liberi.errors import InputError, LiberiError

if TYPE_CHECKING:
    from aiida_liberi.engine.system import System
    from aiida_liberi.stages.modes import Mode


@dataclass(frozen=True)
class ModeChoice:
    """What is asked of the integrate stage."""

    derivatives: bool
    density: str | None
    kmesh: tuple[int, int, int] | None
    forces: bool
    auxiliary: tuple[str, ...]

    def load(
        self, system: "System", basis_dir: str | None, output: OutputChoice
    ) -> tuple["Mode", dict[str, Any]]:
        """The mode, with its density in the standard order, and the files of its auxiliary bases."""
        from aiida_liberi.engine.density import checked_density, checked_kmesh
        from aiida_liberi.formats.conventions import Convention
        from aiida_liberi.formats.density import read_density
        from aiida_liberi.formats.inputs import load_bases
        from aiida_liberi.formats.text import located
        from aiida_liberi.stages.modes import Mode

        checked_kmesh(system, self.kmesh)
        density, order = None, Convention(system, output.convention)
        if self.density is not None:
            given = read_density(self.density)
            with located(self.density):
                density = order.undo(checked_density(system, given, self.kmesh))
        automatic = self.auxiliary == ("auto",)
        loaded = load_bases(system, self.auxiliary, basis_dir) if self.auxiliary and not automatic else None
        mode = Mode(
            derivatives=self.derivatives or output.derivatives_output is not None,
            density=density,
            kmesh=self.kmesh,
            forces=self.forces,
            auxiliary="auto" if automatic else loaded.bases if loaded else None,
        )
        return mode, loaded.sources if loaded else {}


mode_options = gathered(
    "request",
    ModeChoice,
    {
        "derivatives": click.option(
            "--derivatives", is_flag=True, help="Store the integrals' derivatives too."
        ),
        "density": click.option(
            "--density",
            metavar="FILE",
            help="Give J and K of this density (.npy or text), and store no integrals.",
        ),
        "kmesh": click.option(
            "--kmesh", nargs=3, type=int, metavar="N N N", help="The k mesh of the density."
        ),
        "forces": click.option(
            "--forces", is_flag=True, help="With --density: the gradients of the energies too."
        ),
        "auxiliary": click.option(
            "--auxiliary",
            multiple=True,
            metavar="auto|NAME|SPECIES=FILE",
            help="Use the resolution of the identity: give its factor, or with --density its J and K.",
        ),
    },
)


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

    STRUCTURE is an OpenMX .dat, a SIESTA .fdf, an ABACUS STRU, or any file that ASE reads. The result is
    stored in your AiiDA profile, which is made if you have none.

    \b
    aiida-liberi run water.xyz --basis gpaw:dzp --output eri.npy
    aiida-liberi run water.xyz --basis O=O5.0.pao:s2p2d1 --basis H=H5.0.pao:s2p1
    aiida-liberi run GaAs.dat --basis-dir openmx/ --omega 0.15 --density dm.npy --kmesh 4 4 4
    """
    from aiida_liberi.cli import room

    start, chosen, loaded = time.monotonic(), settings.load(jobs.profile), system.load()
    mode, auxiliary_files = request.load(loaded.system, system.basis_dir, output)
    mode.check(loaded.system, chosen.omega)
    if submit and (output.output or output.derivatives_output):
        raise InputError("--submit does not wait for the result: write it later, with `aiida-liberi export`")
    writer = output.checked(loaded.system, mode.result, chosen, mode.forces)
    if dry_run:
        needs = room.estimate(loaded.system, chosen, mode, jobs.resources)
        return print_estimate({"functions": loaded.system.size, **needs}, as_json)

    code = jobs.load_code()
    room.require_room_for(loaded.system, chosen, mode, jobs.resources, code)

    from aiida_liberi.cli.progress import require_success, run_watched
    from aiida_liberi.data import structure_of
    from aiida_liberi.workflows import EriWorkChain
    from aiida_liberi.workflows.inputs import basis_nodes, builder_of, mode_inputs, option_inputs

    inputs = {
        "structure": structure_of(loaded.system),
        "bases": basis_nodes(loaded.system.bases, loaded.sources),
        "settings": settings.node(chosen),
        "code": code,
        **mode_inputs(mode, auxiliary_files),
        **option_inputs(jobs.options, jobs.cache),
    }
    if submit:
        return _submit(builder_of(EriWorkChain, inputs), as_json)
    workchain = run_watched(builder_of(EriWorkChain, inputs), jobs.cache)
    require_success(workchain)
    summary = summary_of(workchain, mode.result)
    try:
        files = writer.write(workchain.outputs[mode.result])
    except LiberiError as error:
        raise LiberiError(
            f"{error}. The result is safe in the node {summary['node']}: export it from there"
        ) from None
    print_summary({**summary, "files": files, "seconds": time.monotonic() - start}, as_json, jobs.profile)


def _submit(builder: Any, as_json: bool) -> None:
    from aiida.common import InvalidOperation
    from aiida.engine import submit

    try:
        node = submit(builder)
    except (InvalidOperation, ValueError) as error:
        raise InputError(f"--submit: {str(error).partition('. To run')[0]}") from None
    if as_json:
        print_json({"workchain": node.pk})
    else:
        click.echo(
            f"Submitted. Follow it with `verdi process status {node.pk}`, and then `aiida-liberi list`"
        )
