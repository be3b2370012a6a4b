"""The bands and the density of states of a finished hybrid calculation, with the k points as tasks."""

from functools import partial

from aiida_liberi.dft.matrices.symmetry import Symmetry
from aiida_liberi.dft.result import HybridResult
from aiida_liberi.dft.spectra import Bands, DensityOfStates
from aiida_liberi.stages.hybrid.states import results_of
from aiida_liberi.stages.parallel.resources import Resources


def spectra_of(
    result: HybridResult, symmetry: Symmetry, resources: Resources
) -> tuple[Bands, DensityOfStates | None]:
    """The bands on the standard path, and a crystal's density of states. The hybrid must have the `symmetry`."""
    spread = partial(results_of, resources=resources)
    bands = Bands.of(result, spread=spread)
    if not result.run.system.periodic:
        return bands, None
    return bands, DensityOfStates.of(result, symmetry, spread, known=bands)
