"""Readers of structure files. Most formats are told by their content."""

import re

import numpy as np

from aiida_liberi.errors import InputError
from aiida_liberi.formats.structures import abacus, atoms, openmx, pdb, siesta, siesta_saved, xyz
from aiida_liberi.formats.structures.structure import Structure
from aiida_liberi.formats.text.source import PathLike, Source, plain_name

_READERS = (
    (openmx.is_dat, openmx.read_dat),
    (siesta.is_fdf, siesta.read_fdf),
    (abacus.is_stru, abacus.read_stru),
    (abacus.is_input, abacus.read_named_stru),
    (siesta_saved.is_saved, siesta_saved.read_saved),
    (pdb.is_pdb, pdb.read_pdb),
    (xyz.is_xyz, xyz.read_xyz),
)


def read_structure(path: PathLike) -> Structure:
    """Read an input of OpenMX, SIESTA or ABACUS, an XYZ or PDB file, or anything else that ASE reads."""
    if re.search(r"(?i)\.(scfout|hsx|tshs|csr)$", plain_name(path)):
        raise InputError(f"{path}: this is the matrix file of a run, whose system is read_run(path).system")
    source = Source.read(path)
    readers = (read for recognises, read in _READERS if not source.is_binary and recognises(source))
    # An absurd number may overflow on its way to bohr; Structure then refuses it.
    with np.errstate(all="ignore"):
        return next(readers, atoms.read_with_ase)(source)
