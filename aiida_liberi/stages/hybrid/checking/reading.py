"""Read a run and check it: the one way in for Python, the command line and the WorkChains."""

from dataclasses import replace

from aiida_liberi.dft.run import Run
from aiida_liberi.formats.runs import LoadedRun, load_run
from aiida_liberi.formats.runs.records import Records
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.stages.hybrid.checking.deciding import decided, require_sound
from aiida_liberi.stages.hybrid.checking.fallback import lacking, refuse_folded, taken_on_trust
from aiida_liberi.stages.hybrid.checking.unfolding import spread_out
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run, checked_overlap


def read_checked(path: PathLike, basis_dir: PathLike | None, resources: Resources) -> LoadedRun:
    """The run at a path, with all that its reader left open decided."""
    resources.say("reading the run")
    loaded = load_run(path, basis_dir)
    return replace(loaded, run=checked(loaded.run, loaded.records, resources))


def checked(run: Run, records: Records, resources: Resources) -> Run:
    """A reader's run after the checks of its overlap and its Hamiltonian."""
    if records.folded and lacking(run):
        refuse_folded(run, records)
    resources.say("checking the run's overlap matrix")
    if records.folded:
        run = spread_out(run, checked_overlap(run, resources))
    else:
        check_run(run, resources)
    resources.say("checking the run's Hamiltonian")
    with one_blas_thread():
        return (taken_on_trust if lacking(run) else decided)(run, records, resources)


def check_unless_read(run: Run, resources: Resources) -> None:
    """Check a run that no reader has checked: its overlap, and its Hamiltonian if it has its pseudopotentials."""
    if run.ingredients.verdict is not None:
        return
    check_run(run, resources)
    if not lacking(run):
        resources.say("checking the run's Hamiltonian")
        with one_blas_thread():
            require_sound(run, resources)
