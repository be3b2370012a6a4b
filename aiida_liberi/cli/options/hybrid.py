"""The options of a hybrid calculation, and the reading of the finished DFT run that it starts from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_liberi.cli.options import Decorator, gathered
from aiida_liberi.cli.summary import warnings_so_far
from aiida_liberi.errors import InputError
from aiida_liberi.stages.hybrid.options import OPTIONS, HybridOptions, HybridPlan

if TYPE_CHECKING:
    from aiida_liberi.cli.options.jobs import JobChoice
    from aiida_liberi.engine.common.arrays import FloatArray
    from aiida_liberi.engine.system import System
    from aiida_liberi.formats.runs import LoadedRun

_CHOSEN = "chosen for a gap that is good to 5 meV"


def hybrid_options(*without: str) -> Decorator:
    """Add the hybrid's options, but for those named. The command gets the given ones as the dict `method`."""
    options = {name: _option(name) for name in (*OPTIONS, "kmesh") if name not in without}
    return gathered(
        "method",
        lambda **values: {name: value for name, value in values.items() if value is not None},
        options,
    )


def _option(name: str) -> Decorator:
    if name == "kmesh":
        text = f"The Γ-centred k mesh of the density.  [default: {_CHOSEN}]"
        return click.option("--kmesh", nargs=3, type=int, metavar="N N N", help=text)
    declared = OPTIONS[name]
    if name == "self_consistent":
        text = f"{declared.help} Or correct H once, with the run's density.  [default: self-consistent]"
        return click.option("--self-consistent/--one-shot", default=None, help=text)
    if declared.kind is bool:
        text = f"{declared.help}  [default: {getattr(HybridOptions, name)}]"
        return click.option(f"--{name}/--no-{name}", default=None, help=text)
    default = _CHOSEN if name in ("tolerance", "grid_step") else getattr(HybridOptions, name)
    return click.option(
        f"--{name.replace('_', '-')}",
        type=declared.kind,
        metavar="|".join(declared.choices) or None,
        help=declared.help if default is None else f"{declared.help}  [default: {default}]",
    )


kpoints_option = click.option(
    "--kpoints",
    metavar="FILE",
    help="Give a hybrid's bands at these k points, and not on the standard path: three numbers a line, in "
    "reciprocal vectors.",
)


def read_kpoints(path: str | None, system: "System") -> "FloatArray | None":
    """The points in the file that `--kpoints` names, if it names one."""
    from aiida_liberi.dft.spectra import checked_points
    from aiida_liberi.errors import located
    from aiida_liberi.formats.matrices import read_matrix

    if path is None:
        return None
    rows = read_matrix(path)
    with located(path):
        return checked_points(system, rows)


def read_checked_run(path: str, basis_dir: str | None, jobs: "JobChoice") -> "LoadedRun":
    """Read a run, and refuse it unless its matrices are those of its atoms, orbitals and pseudopotentials."""
    from aiida_liberi.cli.status import watched
    from aiida_liberi.stages.hybrid.checking.reading import read_checked

    with watched(jobs.resources) as resources:
        return read_checked(path, basis_dir, resources)


def refuse_to_replace(run_name: str, files: Iterable[str]) -> None:
    """Raise `InputError` for an existing .TSHS file with the run's own name, unless we wrote it."""
    from aiida_liberi.formats.runs.siesta.tshs import is_export

    for file in (Path(file).expanduser() for file in files):
        if (
            file.suffix.lower() == ".tshs"
            and file.stem == Path(run_name).stem
            and file.exists()
            and not is_export(file)
        ):
            raise InputError(f"{file} exists, and may be the run's own: remove it, or choose another name")


@dataclass(frozen=True)
class HybridRequest:
    """A checked run, the warnings that reading it gave, and the options of the hybrid, all filled in."""

    loaded: "LoadedRun"
    warnings: list[str]
    options: HybridPlan

    @classmethod
    def read(
        cls, path: str, basis_dir: str | None, method: Mapping[str, Any], jobs: "JobChoice"
    ) -> "HybridRequest":
        """Read the run at `path`, and choose the options that `method` does not give."""
        given = HybridOptions.from_dict(method)

        from aiida_liberi.cli.status import watched
        from aiida_liberi.stages.hybrid.checking.reading import read_checked
        from aiida_liberi.stages.hybrid.planning import completed

        with watched(jobs.resources) as resources:
            loaded = read_checked(path, basis_dir, resources)
            warnings = list(warnings_so_far())
            resources.say("making the plan")
            return cls(loaded, warnings, completed(loaded.run, given, resources))

    def estimate(self, jobs: "JobChoice") -> dict[str, Any]:
        """The figures of a dry run."""
        from aiida_liberi.cli.status import watched
        from aiida_liberi.stages.dry_run.hybrid import estimate

        with watched(jobs.resources) as resources:
            resources.say("estimating the memory")
            return estimate(self.loaded.run, self.options, resources.threads)

    def inputs(self, jobs: "JobChoice") -> dict[str, Any]:
        """The inputs that the hybrid WorkChain and a study of the gap share. This loads the profile."""
        from aiida import orm

        from aiida_liberi.calculations.resources import runs_here
        from aiida_liberi.cli.status import watched
        from aiida_liberi.data import RunData
        from aiida_liberi.stages.hybrid.planning import require_room
        from aiida_liberi.workflows.hybrid import hybrid_inputs

        code = jobs.load_code()
        assert code.computer is not None
        with watched(jobs.resources) as resources:
            if runs_here(code.computer):
                resources.say("estimating the memory")
                require_room(self.loaded.run, self.options, resources)
            resources.say("storing the run")
            run = RunData(self.loaded.run, self.warnings)
        parameters = orm.Dict(self.options.to_dict())
        return hybrid_inputs(run, parameters, code, jobs.options, jobs.cache, self.loaded.sources)
