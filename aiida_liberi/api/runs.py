"""Reading a finished DFT run."""

from aiida_liberi.dft.run import Run
from aiida_liberi.formats.runs import load_run
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.stages.run_check import check_run


def read_run(path: PathLike, basis_dir: PathLike | None = None) -> Run:
    """Read a finished PBE run of OpenMX, SIESTA or ABACUS, and check its overlap matrix against ours.

    Parameters
    ----------
    path
        The matrix file (``.scfout``, ``.HSX``, ``.TSHS`` or ``.csr``), the code's input, or the run's folder.
    basis_dir
        Where to look for the orbitals and pseudopotentials first, such as OpenMX's ``DFT_DATA19``.
    """
    run = load_run(path, basis_dir).run
    check_run(run, Resources())
    return run
