"""Read a run and check it: the one way in for Python, the command line and the WorkChains."""

from aiida_liberi.formats.runs import LoadedRun, load_run
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run


def read_checked(path: PathLike, basis_dir: PathLike | None, resources: Resources) -> LoadedRun:
    """The run at a path, with all that its reader left open decided."""
    resources.say("reading the run")
    loaded = load_run(path, basis_dir)
    resources.say("checking the run's overlap matrix")
    check_run(loaded.run, resources)
    return loaded
