"""A molecule's products fitted with auxiliary functions: the factor B, RI-J and RI-K."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray, IntArray
from aiida_liberi.engine.common.packing import packed_places
from aiida_liberi.engine.overlaps.builder import PairBuilder
from aiida_liberi.engine.quartets.estimate import estimate_from, place
from aiida_liberi.engine.results import Overlaps
from aiida_liberi.engine.ri import packed, sample
from aiida_liberi.engine.ri.analytic import AnalyticKernel
from aiida_liberi.engine.ri.kernel import Kernel
from aiida_liberi.engine.ri.metric import Metric
from aiida_liberi.engine.ri.numerical import Lone, NumericalKernel
from aiida_liberi.engine.ri.radial import coulomb_normalized
from aiida_liberi.engine.settings import Settings
from aiida_liberi.engine.system import System
from aiida_liberi.machine.blas import one_blas_thread
from aiida_liberi.machine.capacity import require_memory
from aiida_liberi.stages.accuracy import warn_if_missed
from aiida_liberi.stages.integrate.ri.auxiliary import Auxiliary, auxiliary_bases, auxiliary_size
from aiida_liberi.stages.integrate.ri.integrals import is_analytic, metric_matrix, rows_task, task_groups
from aiida_liberi.stages.overlaps import overlaps_of
from aiida_liberi.stages.parallel.resources import MEGABYTE, Resources
from aiida_liberi.stages.parallel.tasks import run_tasks
from aiida_liberi.stages.transform import transform_orbitals

_DIRECT_TASK = 2500  # products in a task of direct RI-J
_EXCHANGE_TASK = 2**21  # elements of B, unpacked, in a task of RI-K
_RECOMPUTED = 2  # pairs, beyond one for each species, that show the numerical error


class Fitting:
    """The fit of one molecule. `source` is its overlaps, or the system, for which they are built if needed.

    With `direct`, RI-J stores no three-centre integral. Densities are real, and stacked as [density, i, j].
    """

    def __init__(
        self,
        source: Overlaps | System,
        auxiliary: Auxiliary,
        settings: Settings,
        resources: Resources,
        direct: bool = False,
        far_field: bool = True,
    ) -> None:
        self._overlaps = source if isinstance(source, Overlaps) else None
        self.system = source.system if isinstance(source, Overlaps) else source
        self.settings = source.followed_by(settings) if isinstance(source, Overlaps) else settings
        self.auxiliary = auxiliary_bases(self.system, auxiliary, settings.ri_threshold)
        auxiliary_size(self.system, self.auxiliary)
        self._resources, self._direct = resources, direct
        self._factor: FloatArray | None = None
        self.kernel = self._new_kernel(far_field)
        matrix = metric_matrix(self.kernel, resources)
        with one_blas_thread():
            self.metric = Metric.of(matrix, self.kernel.noise)

    def _new_kernel(self, far_field: bool) -> Kernel:
        # The fit does not depend on the functions' scale, but its errors and what it drops would.
        bases = {label: coulomb_normalized(basis) for label, basis in self.auxiliary.items()}
        if is_analytic(self.system, bases):
            return AnalyticKernel(self.system, bases, self.settings.omega, far_field)
        if self._overlaps is None:
            self._overlaps = overlaps_of(self.system, self.settings, self._resources)
        with one_blas_thread():
            lone = Lone.of(bases, self.settings.tolerance, self._overlaps.builder().envelope)
            return NumericalKernel(
                self._overlaps, lone, self.settings, self._resources.memory_mb * MEGABYTE // 2, far_field
            )

    def factor(self) -> FloatArray:
        """B as [P, i(i + 1)/2 + j]. It is kept, and serves all later calls."""
        if self._factor is None:
            size, groups = self.system.size, task_groups(self.kernel)
            shape = len(self.metric.kept), size * (size + 1) // 2
            require_memory(
                8 * shape[0] * shape[1], "the factor B", "exact J and K, and direct RI-J, store none"
            )
            self.__dict__.pop("_stored", None)
            factor = np.zeros(shape)

            def keep(task: int, columns: FloatArray) -> None:
                a, b, _ = self.kernel.functions(groups[task])
                factor[:, packed_places(size)[a, b]] = columns

            run_tasks(
                _factor_task, (self.kernel, groups, self.metric), range(len(groups)), keep, self._resources
            )
            self._factor = factor
        return self._factor

    def coulomb(self, densities: FloatArray) -> FloatArray:
        """RI-J: the potential of the density's fit."""
        if self._factor is not None:
            with one_blas_thread():
                return np.array([packed.coulomb(self._factor, density) for density in densities])
        a, b, counts = self.kernel.functions(np.arange(len(self.kernel.pairs)))
        weights, out = (densities[:, a, b] + densities[:, b, a]) * counts / 2, np.zeros_like(densities)
        if self._direct:
            out[:, a, b] = out[:, b, a] = self._direct_coulomb(weights)
        else:
            rows = self._stored
            with one_blas_thread():
                out[:, a, b] = out[:, b, a] = self.metric.solve(weights @ rows) @ rows.T
        return (out + out.swapaxes(1, 2)) / 2

    def exchange(self, densities: FloatArray) -> FloatArray:
        """RI-K, from the factor."""
        factor, out = self.factor(), np.zeros_like(densities)
        step = max(_EXCHANGE_TASK // self.system.size**2, 1)
        with one_blas_thread():
            halves = [packed.low_rank(density) for density in densities]

        def work(_: None, task: int) -> FloatArray:
            return np.array(
                [packed.exchange(factor[task * step : (task + 1) * step], *each) for each in halves]
            )

        def add(_: int, part: FloatArray) -> None:
            np.add(out, part, out=out)

        # B stays in this process: sending it would take longer than using it.
        run_tasks(
            work,
            None,
            range(-(-len(factor) // step)),
            add,
            replace(self._resources, client=None, progress=None),
        )
        return out

    @cached_property
    def errors(self) -> tuple[float, float]:
        """The largest RI error of a sample of integrals, and an estimate of their numerical error."""
        chosen, kernel = sample.sampled_pairs(self.kernel.pairs), self.kernel
        if not len(chosen):
            return 0.0, 0.0
        few, pairs = chosen[: len(self.system.bases) + _RECOMPUTED], kernel.pairs[chosen]
        with one_blas_thread():
            fitted = sample.fitted_blocks(self.metric.factor(kernel.rows(chosen)), pairs)
            again = sample.fitted_blocks(self.metric.factor(kernel.rows_again(few)), kernel.pairs[few])
            exact = self._exact_blocks(chosen)
        estimate = sample.largest_difference(fitted, again)
        if isinstance(kernel, NumericalKernel) and self._overlaps is not None:
            estimate = max(estimate_from(estimate, self.settings), self._overlaps.error)
        built_for = self._overlaps.settings.tolerance if self._overlaps else 0.0
        warn_if_missed(estimate, "a fitted integral", self.settings, self.system, built_for)
        return sample.largest_difference(fitted, exact), estimate

    def _exact_blocks(self, chosen: IntArray) -> list[FloatArray]:
        """The block of each chosen pair with itself. A fit is never good enough to need them beyond 1e-7."""
        settings = Settings(tolerance=max(self.settings.tolerance, 1e-7), omega=self.settings.omega)
        builder = PairBuilder.of(transform_orbitals(self.system.bases, settings).bases, settings)
        return sample.exact_blocks(place(self.kernel.pairs[chosen], builder.density), settings)

    @cached_property
    def _stored(self) -> FloatArray:
        """(ab|P) as [product, P]."""
        groups = task_groups(self.kernel)
        starts = self._starts(groups)
        require_memory(8 * int(starts[-1]) * self.kernel.size, "stored RI-J", "use direct=True")
        rows = np.empty((starts[-1], self.kernel.size))

        def keep(task: int, block: FloatArray) -> None:
            rows[starts[task] : starts[task + 1]] = block

        run_tasks(rows_task, (self.kernel, groups), range(len(groups)), keep, self._resources)
        return rows

    def _direct_coulomb(self, weights: FloatArray) -> FloatArray:
        """J of each product, in two passes: the density onto the auxiliary functions, and its fit back."""
        numerical = isinstance(self.kernel, NumericalKernel)
        groups = self.kernel.groups(_DIRECT_TASK) if numerical else task_groups(self.kernel)
        pieces = np.split(weights, self._starts(groups)[1:-1], axis=1)
        projections = sum(
            self._each(self.kernel.project, groups, pieces), np.zeros((len(weights), self.kernel.size))
        )
        with one_blas_thread():
            coefficients = self.metric.solve(projections)
        return np.hstack(
            [weights[:, :0], *self._each(self.kernel.expand, groups, [coefficients] * len(groups))]
        )

    def _each(
        self,
        work: Callable[[IntArray, FloatArray], FloatArray],
        groups: list[IntArray],
        inputs: list[FloatArray],
    ) -> list[FloatArray]:
        """`work` of each group and its input. The order is fixed, since the metric magnifies rounding."""
        results: dict[int, FloatArray] = {}
        run_tasks(_call, (work, groups, inputs), range(len(groups)), results.__setitem__, self._resources)
        return [results[task] for task in range(len(groups))]

    def _starts(self, groups: list[IntArray]) -> IntArray:
        sizes = self.kernel.pairs.shapes.prod(axis=1)
        return np.cumsum([0, *(sizes[group].sum() for group in groups)])


def _factor_task(job: tuple[Kernel, list[IntArray], Metric], task: int) -> FloatArray:
    kernel, groups, metric = job
    return metric.factor(kernel.rows(groups[task]))


def _call(
    job: tuple[Callable[[IntArray, FloatArray], FloatArray], list[IntArray], list[FloatArray]], task: int
) -> FloatArray:
    work, groups, inputs = job
    return work(groups[task], inputs[task])
