"""However a file is damaged, its reader gives a structure or our own error."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings

from aiida_liberi import InputError
from aiida_liberi.formats.pseudopotentials.upf import Upf
from aiida_liberi.formats.pseudopotentials.vps import Vps
from aiida_liberi.formats.structures import read_structure
from aiida_liberi.formats.text.source import Source
from tests.formats.runs.writers import upf
from tests.formats.samples import CELL, LATTICE, fdf, rows, save, stru, xyz
from tests.formats.structures.test_code_keywords import XV, zmatrix
from tests.formats.structures.test_structure_readers import crystal, pdb_atom
from tests.formats.text.test_source import EDITS, mutated

BLOCK = "molecule\n1 0 0 0 0 0 0\n1 1 0 0 r 70 25\n2 2 1 0 2 a 30\n2 1 2 3 2 b 9\n"
BLOCK += "variables\nr 2\na 99\nconstraints\nb a 1 2"
SAMPLES = {
    "zmatrix.fdf": zmatrix(BLOCK),
    "supercell.fdf": "%block SuperCell\n2 0 0\n0 1 0\n0 0 2\n%endblock\n" + fdf(),
    "water.XV": XV,
    "STRU": stru().replace(
        f"LATTICE_VECTORS\n{rows(*CELL.T / 2)}", "LATTICE_PARAMETERS\n1.5 2 0.6 0.2 0.44\n"
    ),
    "water.pdb": crystal(8) + pdb_atom(" O  ") + pdb_atom(" H1 ", "H", "A", 1.0),
    "water.md": xyz(f"time= 0.5 (fs) Energy= -17.1 (Hartree) Cell_Vectors= {LATTICE}"),
    "tags.xyz": "2\nProperties=species:S:1:pos:R:3:tags:I:1\nH 0 0 0 1\nH 0 0 1 2\n",
    "O.upf": upf(),
    "O.vps": "AtomSpecies 8\ncharge.pcc.calc on\n<density.PCC\n0 1 2\n1 2.7 1\ndensity.PCC>\n",
}


@pytest.mark.filterwarnings("ignore::aiida_liberi.errors.InputWarning")
@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=50, derandomize=True, database=None, deadline=None)
@given(edits=EDITS)
def test_a_mutated_file_gives_finite_numbers_or_our_own_error(tmp_path_factory, name, edits):
    folder = tmp_path_factory.getbasetemp() / "mutated-structures"
    save(folder, "INPUT", "latname triclinic\n")
    path = save(folder, name, mutated(SAMPLES[name].encode(), edits))
    with contextlib.suppress(InputError):
        if name == "O.upf":
            numbers = Upf(Source.read(path)).core
        elif name == "O.vps":
            numbers = Vps(Source.read(path), "O").core
        else:
            numbers = read_structure(path).positions
        assert numbers is None or np.isfinite(numbers).all()
