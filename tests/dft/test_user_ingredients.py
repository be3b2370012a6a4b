"""What a user may say of a `Run` that is made from arrays."""

import numpy as np
import pytest

from aiida_liberi import Basis, InputError, Pseudopotential, Run, Shell, System
from aiida_liberi.dft.ingredients import HubbardShell
from tests.ingredients import R, local_table

PROJECTOR = Shell.gaussian(1, 2.0)
CARBON = Pseudopotential(4, local_table(4), core=(R, np.exp(-R)))
CELLS = [[-1, 0, 0], [0, 0, 0], [1, 0, 0]]
HOME = np.array([0, 1, 0])[:, None, None]
OVERLAP = (HOME + 0.1 * (1 - HOME)) * np.eye(4)
HAMILTONIAN = OVERLAP * np.array([-1, 0.1, 0.2, 0.3])
# Its 4 electrons are 3.8 in the atom, and 2 × 0.1 × 1 between neighbours.
DENSITY = HOME * np.diag([1.8, 1.2, 0.8, 0]) + (1 - HOME) * np.diag([1.0, 0, 0, 0])


def chain(hamiltonian=HAMILTONIAN, **keywords):
    basis = Basis([Shell.gaussian(0, 1.0), Shell.gaussian(1, 1.0)])
    system = System(["C"], [[0, 0, 0]], {"C": basis}, cell=[[3, 0, 0]])
    return Run(system, hamiltonian, OVERLAP, 4, CELLS, **keywords)


def test_a_run_is_plain_pbe_unless_it_is_told_otherwise():
    own = chain().ingredients
    assert (own.functional, own.hubbard, own.density, own.sampling, own.verdict) == (
        "pbe",
        (),
        None,
        None,
        None,
    )
    assert chain(functional="PZ").functional == "lda"


def test_a_density_matrix_is_kept_for_each_electron_in_the_standard_order():
    """OpenMX's p functions are x, y, z, and ours y, z, x."""
    _, (kept,) = chain(density_matrix=DENSITY, convention="openmx").ingredients.density.dense()
    np.testing.assert_allclose(np.diag(kept[1]), [0.9, 0.4, 0, 0.6])
    np.testing.assert_allclose(kept[[0, 2], 0, 0], 0.5)


def test_each_of_two_spins_keeps_its_own_density_matrix():
    given = np.array([0.55 * DENSITY, 0.45 * DENSITY])
    np.testing.assert_allclose(
        chain([HAMILTONIAN] * 2, density_matrix=given).ingredients.density.dense()[1], given
    )


@pytest.mark.parametrize(
    ("kmesh", "kshift", "points", "weights"),
    [
        ((4, 1, 1), None, [0, 0.25, 0.5], [0.25, 0.5, 0.25]),
        (np.array([4, 1, 1]), np.array([0.5, 0.5, 0]), [0.125, 0.375], [0.5, 0.5]),
        ((1, 1, 1), None, [0], [1]),
    ],
)
def test_a_mesh_gives_the_runs_own_points(kmesh, kshift, points, weights):
    sampling = chain(kmesh=kmesh, kshift=kshift).ingredients.sampling
    assert sampling.points.tolist() == [[k, 0, 0] for k in points]
    assert sampling.weights.tolist() == weights


def test_a_u_belongs_to_a_shell_or_to_a_projector_and_one_of_zero_is_dropped():
    shells = chain(hubbard={"C": {0: 0.0, np.int64(1): 0.15, PROJECTOR: -0.05}}).ingredients.hubbard
    assert shells == (HubbardShell("C", 1, 0.15), HubbardShell("C", PROJECTOR, -0.05))
    assert chain(hubbard={"C": {}}).ingredients.hubbard == ()


def test_a_pseudopotential_gives_the_valence_and_the_core_unless_that_is_given():
    run = chain(pseudopotentials={"C": CARBON})
    assert run.ingredients.valences == {"C": 4}
    assert run.core_densities["C"](R[9]) == pytest.approx(np.exp(-R[9]))
    assert chain(pseudopotentials={"C": CARBON}, core_densities={"C": None}).core_densities == {"C": None}


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"functional": "pbe0"}, "not an LDA or a GGA"),
        ({"functional": None}, "must be a name"),
        ({"density_matrix": DENSITY / 2}, "holds 2 electrons, but the run has 4"),
        ({"density_matrix": DENSITY * HOME}, "holds 3.8 electrons"),
        ({"density_matrix": 0 * DENSITY}, "holds 0 electrons"),
        ({"density_matrix": [DENSITY / 2] * 2}, "2 density matrices, but 1"),
        ({"density_matrix": DENSITY[1]}, "the density matrix"),
        ({"density_matrix": DENSITY * np.nan}, "the density matrix"),
        ({"density_matrix": DENSITY * 1j}, "the density matrix"),
        ({"density_matrix": "siesta.DM"}, "the density matrix"),
        ({"kshift": (0.5, 0, 0)}, "kshift needs kmesh"),
        ({"kmesh": 4}, "mesh"),
        ({"kmesh": (0, 1, 1)}, "mesh"),
        ({"kmesh": (2.5, 1, 1)}, "mesh"),
        ({"kmesh": (4, 4, 1)}, "mesh"),
        ({"kmesh": (10**7, 1, 1)}, "mesh"),
        ({"kmesh": (4, 1, 1), "kshift": 0.5}, "three numbers"),
        ({"kmesh": (4, 1, 1), "kshift": "half"}, "kshift must be real"),
        ({"hubbard": 0.15}, "a mapping from species, not float"),
        ({"hubbard": [("C", 1, 0.15)]}, "a mapping from species, not list"),
        ({"hubbard": {"Ni": {1: 0.15}}}, r"given for 'Ni', but the species are \['C'\]"),
        ({"hubbard": {"C": 0.15}}, "a mapping from a shell"),
        ({"hubbard": {"C": np.array([0, 0.15])}}, "a mapping from a shell"),
        ({"hubbard": {"C": {1: 4.0}}}, "is in hartree"),
        ({"hubbard": {"C": {1: 1.0}}}, "is in hartree"),
        ({"hubbard": {"C": {1: [0.15, 0.03]}}}, "is in hartree"),
        ({"hubbard": {"C": {1: np.nan}}}, "must be finite"),
        *[({"hubbard": {"C": {shell: 0.15}}}, "from 0 to 1") for shell in (2, -1, "2p", True, 1.0)],
        ({"hubbard": {"C": {2: 0.0}}}, "from 0 to 1"),
        ({"pseudopotentials": [CARBON]}, "a mapping from species, not list"),
        ({"pseudopotentials": CARBON}, "a mapping from species"),
        ({"pseudopotentials": {"Si": CARBON}}, "given for 'Si'"),
        ({"pseudopotentials": {"C": "C.upf"}}, "read_pseudopotential returns, not str"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, cause):
    with pytest.raises(InputError, match=cause):
        chain(**keywords)
