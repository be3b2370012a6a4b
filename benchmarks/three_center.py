"""The analytic (ab|P) against libcint's int3c2e: benzene in def2-SVP, with def2-universal-jkfit.

    python benchmarks/three_center.py

It fails if the recursions take more than 1.5 times as long as libcint takes for the unique integrals.
"""

import sys

import numpy as np
from ase.build import molecule
from common import timed
from pyscf import df, gto, lib

import aiida_liberi as liberi
from aiida_liberi.api.ri import three_center
from aiida_liberi.engine.ri.analytic import AnalyticIntegrals
from aiida_liberi.stages.integrate.ri.integrals import task_groups

ORBITALS, AUXILIARY, TARGET = "def2-svp", "def2-universal-jkfit", 1.5


def recursions_alone(system, auxiliary):
    integrals = AnalyticIntegrals(system, auxiliary, None)
    return [integrals.rows(group) for group in task_groups(integrals)]


def main():
    atoms = molecule("C6H6")
    bases, auxiliary = (
        {each: liberi.load_basis(name, element=each) for each in "CH"} for name in (ORBITALS, AUXILIARY)
    )
    system = liberi.System(list(atoms.symbols), atoms.positions, bases, unit="angstrom")
    mol = gto.M(atom=list(zip(system.symbols, system.positions, strict=True)), basis=ORBITALS, unit="bohr")
    auxmol = df.make_auxmol(mol, AUXILIARY)
    with lib.with_omp_threads(1):
        peer = timed(lambda: df.incore.aux_e2(mol, auxmol, aosym="s2ij"), repeats=5)[1]
    ours = timed(lambda: recursions_alone(system, auxiliary), repeats=5)[1]
    values, whole = timed(lambda: three_center(system, auxiliary, workers=1), repeats=5)
    # The two codes order the functions differently, so compare the sorted values.
    difference = np.abs(np.sort(values, axis=None) - np.sort(df.incore.aux_e2(mol, auxmol), axis=None)).max()
    print(
        f"{system.size} functions, {auxmol.nao} auxiliary; largest difference from libcint {difference:.0e}"
    )
    print(f"libcint, i ≥ j            {peer:6.3f} CPU s")
    print(f"the recursions, i ≥ j     {ours:6.3f} CPU s, {ours / peer:.2f} times libcint (target {TARGET})")
    print(f"three_center, all i and j {whole:6.3f} CPU s, {whole / peer:.2f} times libcint")
    sys.exit(int(ours > TARGET * peer))


if __name__ == "__main__":
    main()
