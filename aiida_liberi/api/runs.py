"""Reading a finished DFT run."""

from aiida_liberi.dft.run import Run
from aiida_liberi.formats.text.source import PathLike
from aiida_liberi.stages.hybrid.checking.reading import read_checked
from aiida_liberi.stages.parallel.resources import Resources


def read_run(path: PathLike, basis_dir: PathLike | None = None) -> Run:
    """Read a finished LDA, GGA or DFT+U run of OpenMX, SIESTA or ABACUS, and check its matrices.

    We compute its overlap matrix, and rebuild its Hamiltonian from its pseudopotentials and its density. A difference
    that nothing explains is an `InputError`.

    Parameters
    ----------
    path
        The matrix file (``.scfout``, ``.HSX``, ``.TSHS``, ``.nc`` or ``.csr``), the code's input, or the run's folder.
    basis_dir
        Where to look for the orbitals and pseudopotentials first, such as OpenMX's ``DFT_DATA19``.
    """
    return read_checked(path, basis_dir, Resources()).run
