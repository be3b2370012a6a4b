import numpy as np
import pytest

from aiida_liberi import AccuracyWarning, read_run
from aiida_liberi.dft.bands.sampling import Sampling
from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.result import Step
from aiida_liberi.engine.symmetry.search import find_operations
from aiida_liberi.stages.hybrid.asymmetry import may_be_asymmetric
from aiida_liberi.stages.hybrid.convergence import is_hopeless, warn_of_no_convergence
from aiida_liberi.stages.hybrid.open_levels import has_open_level
from aiida_liberi.stages.hybrid.options import MEV
from aiida_liberi.stages.hybrid.states import MeshProblem
from aiida_liberi.stages.parallel.resources import Resources
from tests.stages.hybrid.test_local import diamond


def steps_of(*changes):
    return [Step(0.04, change * MEV, 0.0) for change in changes]


CREEPING = steps_of(1800, 120, 32, 11, 8.3, 8.1)


def test_a_creeping_loop_is_given_up_unless_it_has_many_steps():
    assert not is_hopeless(CREEPING[:-1], 20)
    assert is_hopeless(CREEPING, 20)
    assert not is_hopeless(CREEPING, 100)
    assert not is_hopeless(steps_of(1800, 600, 200, 70, 23, 8), 20)


def test_a_loop_that_is_given_up_says_why_and_what_to_do():
    with pytest.warns(AccuracyWarning, match="stopped after 6 steps.*partly filled degenerate level.*spin"):
        warn_of_no_convergence(CREEPING, 20, has_open_level=True)


@pytest.mark.parametrize(
    ("kmesh", "shift", "expected"),
    [((4, 4, 4), 0, False), ((11, 11, 11), 0, False), ((4, 4, 4), 0.5, True), ((2, 2, 3), 0, True)],
)
def test_only_centred_cubic_meshes_have_the_symmetry_of_diamond(kmesh, shift, expected):
    run = diamond()
    run = run.with_ingredients(sampling=Sampling.of_mesh(kmesh, np.full(3, shift)).reduced_for(run.system))
    assert may_be_asymmetric(run, Symmetry(find_operations(run.system))) is expected


def test_the_degenerate_bands_of_a_metal_at_gamma_alone_are_no_open_level(shared):
    run = read_run(shared / "runs/openmx/al", shared / "runs/openmx/DFT_DATA19")
    problem = MeshProblem(run, (1, 1, 1), Symmetry.none(run.system), Resources(workers=1))
    occupations = problem.states().occupations
    assert np.count_nonzero((occupations > 0.02) & (occupations < 0.98)) > 1
    assert not has_open_level(problem, problem.states())
