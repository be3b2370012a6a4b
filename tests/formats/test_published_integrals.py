"""Integrals of other codes' published orbitals."""

import json

import numpy as np
import pytest

from aiida_liberi import System, eri, load_basis


@pytest.mark.parametrize("name", ["water_siesta", "water_abacus"])
def test_siesta_and_abacus_orbitals_give_the_reference_integrals(shared, name):
    case = json.loads((shared / "reference" / f"{name}.json").read_text())
    bases = {key: load_basis(shared / entry["file"], entry["select"]) for key, entry in case["basis"].items()}
    values = eri(System(case["symbols"], case["positions"], bases, case["unit"]), 1e-6, workers=1)
    assert np.abs(values[tuple(np.transpose(case["indices"]))] - case["values"]).max() < 1e-6


def test_a_nearly_dependent_basis_keeps_the_integrals_positive(shared):
    carbon = load_basis(shared / "basis/openmx/C5.0.pao", "s3p3d2")
    values = eri(System(["C", "C"], [[0, 0, 0], [0, 0, 1.0]], {"C": carbon}), 1e-6, workers=1)
    assert np.linalg.eigvalsh(values.reshape(44**2, 44**2))[0] > -1e-5
