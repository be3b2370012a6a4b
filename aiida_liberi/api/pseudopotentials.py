"""Reading a code's pseudopotential."""

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.formats.pseudopotentials import pseudopotential_in
from aiida_liberi.formats.text.source import PathLike, Source


def read_pseudopotential(path: PathLike) -> Pseudopotential:
    """Read a norm-conserving pseudopotential, for the `pseudopotentials` of a `Run` that is made from arrays.

    Parameters
    ----------
    path
        OpenMX's ``.vps``, a UPF file, or SIESTA's ``.ion``, ``.ion.xml`` or ``.ion.nc``. The content tells the
        format, and the file may be compressed with gzip, bzip2 or xz.
    """
    return pseudopotential_in(Source.read(path))
