"""The integrate stage with an auxiliary basis: it gives the factor B, or J and K from that factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.engine.density import checked_density
from aiida_liberi.engine.results import Overlaps, Report
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.machine.stopwatch import Stopwatch
from aiida_liberi.stages.integrate.ri.auxiliary import Auxiliary
from aiida_liberi.stages.integrate.ri.fitting import Fitting
from aiida_liberi.stages.integrate.ri.integrals import task_groups
from aiida_liberi.stages.parallel.resources import Resources


@dataclass(frozen=True, kw_only=True)
class FitReport(Report):
    """The report of a fit. Here `integrals` and `blocks` count three-centre integrals and their blocks.

    Attributes
    ----------
    ri_error
        The largest difference between fitted and exact integrals in a sample. `error_estimate` is only the
        numerical error of the fitted ones.
    dropped
        How many of the `auxiliary_functions` were left out because the others span them.
    """

    ri_error: float
    dropped: int
    auxiliary_functions: int


@dataclass(frozen=True, eq=False)
class Fitted:
    """Named results, the auxiliary basis of each species, and the report of the stage."""

    arrays: dict[str, np.ndarray]
    auxiliary: dict[str, Basis]
    report: FitReport


def fit(
    source: Overlaps | System,
    auxiliary: Auxiliary,
    settings: Settings,
    resources: Resources,
    density: ArrayLike | None = None,
) -> Fitted:
    """Compute the array `B`; or, given a density, `J`, `K`, `coulomb_energy` and `exchange_energy`.

    B is [P, i(i + 1)/2 + j]. If `source` is a system, its overlaps are built here, unless all is analytic.
    """
    watch = Stopwatch()
    system = source.system if isinstance(source, Overlaps) else source
    checked = None if density is None or system.periodic else checked_density(system, density)
    fitting = Fitting(source, auxiliary, settings, resources)
    arrays = {"B": fitting.factor()}
    if checked is not None:
        arrays = {
            "J": apply_to_densities(fitting.coulomb, checked),
            "K": apply_to_densities(fitting.exchange, checked),
        }
        for name, matrix in (("coulomb_energy", "J"), ("exchange_energy", "K")):
            arrays[name] = np.asarray(np.einsum("...ij,...ji->...", checked, arrays[matrix]).real / 2)
    return Fitted(arrays, fitting.auxiliary, replace(report_of(fitting), **watch.times()))


def report_of(fitting: Fitting) -> FitReport:
    """The report of a fit, without times."""
    integrals, (ri_error, estimate) = fitting.integrals, fitting.errors
    a, b, counts = integrals.functions(np.arange(len(integrals.pairs)))
    return FitReport(
        error_estimate=estimate,
        functions=fitting.system.size,
        integrals=int(((counts == 2) | (a >= b)).sum()) * integrals.size,
        blocks=len(integrals.pairs) * len(integrals.bases),
        settings=fitting.settings,
        tasks=len(task_groups(integrals)),
        ri_error=ri_error,
        dropped=fitting.metric.dropped,
        auxiliary_functions=integrals.size,
    )


def apply_to_densities(operation: Callable[[FloatArray], FloatArray], density: np.ndarray) -> np.ndarray:
    """Apply a linear `operation` on real arrays [density, i, j] to one density or a stack, real or complex.

    The result has the shape of `density`.
    """
    stack = density.reshape(-1, *density.shape[-2:])
    if not np.iscomplexobj(stack):
        return operation(stack).reshape(density.shape)
    real, imaginary = np.split(operation(np.concatenate([stack.real, stack.imag])), 2)
    return (real + 1j * imaginary).reshape(density.shape)
