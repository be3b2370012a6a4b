"""Made-up ingredients of runs, for the tests of their checks, files and nodes. They do not give the run's H."""

from dataclasses import replace

import numpy as np
from scipy.special import erf

from aiida_liberi import Pseudopotential, Shell
from aiida_liberi.dft.bands.sampling import Sampling, Smearing
from aiida_liberi.dft.ingredients import HubbardShell, Verdict
from tests.hybrids import model, on_site

R = np.linspace(0.05, 6, 60)


def local_table(valence):
    """The potential of a Gaussian charge."""
    return R, -valence * erf(R) / R


def full_model():
    """The chain of `hybrids.model` with two spins, and something other than the default for each ingredient."""
    result = model(spins=2)
    projectors = [Shell(l, R, R**l * np.exp(-a * R**2)) for l, a in ((0, 1), (0, 2), (1, 1))]
    couplings = [[1, 0.5, 0], [0.5, 2, 0], [0, 0, -3]]
    own = Pseudopotential(
        2, local_table(2), projectors, couplings, core=(R, np.exp(-R)), functional="lda", name="He.upf"
    )
    sampling = Sampling(
        np.array([[0.125, 0, 0], [0.5, 0, 0]]),
        np.array([0.75, 0.25]),
        Smearing("methfessel-paxton", 0.01, 2),
        symmetrised=True,
    )
    run = result.run.with_ingredients(
        functional="pbesol",
        pseudopotentials={"He": own},
        valences={"He": 2.0},
        hubbard=(HubbardShell("He", 1, 0.1), HubbardShell("He", projectors[2], 0.2)),
        density=on_site(np.diag([1, 0]), np.diag([0.75, 0.25])),
        entropy_term=-0.003,
        sampling=sampling,
        verdict=Verdict(difference=4.7e-4, unchecked=("the functional",)),
    )
    return replace(result, run=run)
