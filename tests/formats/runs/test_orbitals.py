"""The levels around the gap of a run."""

import numpy as np
import pytest
from scipy.linalg import eigh

from aiida_liberi import InputError, InputWarning, Run
from tests.libcint import SMALL, WATER, Twin

TWIN = Twin(*WATER, SMALL)
OVERLAP, HAMILTONIAN = TWIN.mol.intor("int1e_ovlp"), TWIN.mol.RHF().get_hcore()


def same_but_for_signs(ours, theirs):
    return np.allclose(np.abs(ours.T @ OVERLAP @ theirs), np.eye(theirs.shape[1]), atol=1e-9)


def test_the_columns_are_the_eigenvectors_next_to_the_gap_of_each_spin():
    exact = eigh(HAMILTONIAN, OVERLAP)[1]
    assert same_but_for_signs(
        Run(TWIN.system, HAMILTONIAN, OVERLAP, 8, convention="pyscf").orbitals(2, 1), exact[:, 2:5]
    )
    up, down = Run(TWIN.system, [HAMILTONIAN] * 2, OVERLAP, 8, moment=2).orbitals(1, 2)
    assert same_but_for_signs(up, exact[:, 4:7])
    assert same_but_for_signs(down, exact[:, 2:5])


def test_a_split_of_equal_levels_gets_a_warning_and_too_many_an_error():
    run = Run(TWIN.system, np.diag([-2.0, -1, -1, *range(15)]), np.eye(18), 6)
    with pytest.warns(InputWarning, match="a part of a degenerate set"):
        run.orbitals(1, 1)
    with pytest.raises(InputError, match="has 3 occupied and 15 empty levels"):
        run.orbitals(4, 1)
    with pytest.raises(InputError, match="whole number"):
        run.orbitals(1.5, 1)
