"""integrate, with an auxiliary basis: the factor B of the resolution of the identity, or J and K from it."""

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
    """What a fit did. `integrals` and `blocks` count three-centre ones.

    `ri_error` is the largest difference between a sample of fitted integrals and the exact ones, whereas
    `error_estimate` is their numerical error alone. `dropped` of the `auxiliary_functions` were left out
    because the others span them.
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
    """The factor B; or with a density J, K, `coulomb_energy` and `exchange_energy`.

    B is [P, i(i + 1)/2 + j]. Given a system, overlaps are built only if the integrals are not analytic.
    """
    watch = Stopwatch()
    system = source.system if isinstance(source, Overlaps) else source
    checked = None if density is None or system.periodic else checked_density(system, density)
    fitting = Fitting(source, auxiliary, settings, resources)
    arrays = {"B": fitting.factor()}
    if checked is not None:
        arrays = {"J": linearly(fitting.coulomb, checked), "K": linearly(fitting.exchange, checked)}
        for name, matrix in (("coulomb_energy", "J"), ("exchange_energy", "K")):
            arrays[name] = np.asarray(np.einsum("...ij,...ji->...", checked, arrays[matrix]).real / 2)
    return Fitted(arrays, fitting.auxiliary, replace(report_of(fitting), **watch.times()))


def report_of(fitting: Fitting) -> FitReport:
    """The report of a fit, without times."""
    kernel, (ri_error, estimate) = fitting.kernel, fitting.errors
    a, b, counts = kernel.functions(np.arange(len(kernel.pairs)))
    return FitReport(
        error_estimate=estimate,
        functions=fitting.system.size,
        integrals=int(((counts == 2) | (a >= b)).sum()) * kernel.size,
        blocks=len(kernel.pairs) * len(kernel.bases),
        settings=fitting.settings,
        tasks=len(task_groups(kernel)),
        ri_error=ri_error,
        dropped=fitting.metric.dropped,
        auxiliary_functions=kernel.size,
    )


def linearly(operation: Callable[[FloatArray], FloatArray], density: np.ndarray) -> np.ndarray:
    """A linear map of stacks of real matrices, applied to one or several densities, real or complex."""
    stack = density.reshape(-1, *density.shape[-2:])
    if not np.iscomplexobj(stack):
        return operation(stack).reshape(density.shape)
    real, imaginary = np.split(operation(np.concatenate([stack.real, stack.imag])), 2)
    return (real + 1j * imaginary).reshape(density.shape)
