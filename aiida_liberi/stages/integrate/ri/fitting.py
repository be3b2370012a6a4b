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
from aiida_liberi.engine.ri.analytic import AnalyticIntegrals
from aiida_liberi.engine.ri.base import AuxiliaryIntegrals
from aiida_liberi.engine.ri.metric import Metric
from aiida_liberi.engine.ri.numerical import AuxiliaryExpansions, NumericalIntegrals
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
_RECOMPUTED = 2  # pairs that are recomputed for the error estimate, beyond one for each species


class Fitting:
    """The fit of one molecule's products, with its metric factorised. Densities are real, as [density, i, j].

    `source` is the molecule's overlaps, or its system, from which they are built if needed. With `direct`,
    `coulomb` stores no three-centre integral. `far_field` allows multipoles for distant atoms.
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
        self.integrals = self._new_integrals(far_field)
        matrix = metric_matrix(self.integrals, resources)
        with one_blas_thread():
            self.metric = Metric.of(matrix, self.integrals.noise)

    def _new_integrals(self, far_field: bool) -> AuxiliaryIntegrals:
        """Analytic integrals where `is_analytic` allows them, and otherwise numerical ones."""
        # Scaling does not change the fit, but the tolerance and `noise` are meant for (P|P) = 1.
        bases = {label: coulomb_normalized(basis) for label, basis in self.auxiliary.items()}
        if is_analytic(self.system, bases, self.settings):
            return AnalyticIntegrals(self.system, bases, self.settings.omega, far_field)
        if self._overlaps is None:
            self._overlaps = overlaps_of(self.system, self.settings, self._resources)
        with one_blas_thread():
            expansions = AuxiliaryExpansions.of(
                bases, self.settings.tolerance, self._overlaps.builder().envelope
            )
            return NumericalIntegrals(
                self._overlaps,
                expansions,
                self.settings,
                self._resources.memory_mb * MEGABYTE // 2,
                far_field,
            )

    def factor(self) -> FloatArray:
        """B as [P, i(i + 1)/2 + j]. It is computed once, and `coulomb` and `exchange` then use it."""
        if self._factor is None:
            size, groups = self.system.size, task_groups(self.integrals)
            shape = len(self.metric.kept), size * (size + 1) // 2
            require_memory(
                8 * shape[0] * shape[1], "the factor B", "exact J and K, and direct RI-J, store none"
            )
            self.__dict__.pop("_stored_rows", None)
            factor = np.zeros(shape)

            def keep(task: int, columns: FloatArray) -> None:
                a, b, _ = self.integrals.functions(groups[task])
                factor[:, packed_places(size)[a, b]] = columns

            run_tasks(
                _factor_task, (self.integrals, groups, self.metric), range(len(groups)), keep, self._resources
            )
            self._factor = factor
        return self._factor

    def coulomb(self, densities: FloatArray) -> FloatArray:
        """RI-J: J_ij = Σ_P (ij|P) c_P, where Σ_Q (P|Q) c_Q = Σ_kl (P|kl) D_lk."""
        if self._factor is not None:
            with one_blas_thread():
                return np.array([packed.coulomb(self._factor, density) for density in densities])
        a, b, counts = self.integrals.functions(np.arange(len(self.integrals.pairs)))
        weights, out = (densities[:, a, b] + densities[:, b, a]) * counts / 2, np.zeros_like(densities)
        if self._direct:
            out[:, a, b] = out[:, b, a] = self._direct_coulomb(weights)
        else:
            rows = self._stored_rows
            with one_blas_thread():
                out[:, a, b] = out[:, b, a] = self.metric.solve(weights @ rows) @ rows.T
        return (out + out.swapaxes(1, 2)) / 2

    def exchange(self, densities: FloatArray) -> FloatArray:
        """RI-K: K_il = Σ_P Σ_jk B[P, ij] D_jk B[P, kl]."""
        factor, out = self.factor(), np.zeros_like(densities)
        step = max(_EXCHANGE_TASK // self.system.size**2, 1)
        with one_blas_thread():
            decomposed = [packed.low_rank(density) for density in densities]

        def work(_: None, task: int) -> FloatArray:
            return np.array(
                [packed.exchange(factor[task * step : (task + 1) * step], *each) for each in decomposed]
            )

        def add(_: int, contribution: FloatArray) -> None:
            np.add(out, contribution, out=out)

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
        """The largest error of the fit in a sample of integrals, and an estimate of their numerical error.

        It warns if the numerical error exceeds the tolerance.
        """
        chosen, integrals = sample.sampled_pairs(self.integrals.pairs), self.integrals
        if not len(chosen):
            return 0.0, 0.0
        few, pairs = chosen[: len(self.system.bases) + _RECOMPUTED], integrals.pairs[chosen]
        with one_blas_thread():
            fitted = sample.fitted_blocks(self.metric.factor(integrals.rows(chosen)), pairs)
            reference = sample.fitted_blocks(
                self.metric.factor(integrals.reference_rows(few)), integrals.pairs[few]
            )
            exact = self._exact_blocks(chosen)
        estimate = sample.largest_difference(fitted, reference)
        if isinstance(integrals, NumericalIntegrals) and self._overlaps is not None:
            estimate = max(estimate_from(estimate, self.settings), self._overlaps.error)
        built_for = self._overlaps.settings.tolerance if self._overlaps else 0.0
        warn_if_missed(estimate, "a fitted integral", self.settings, self.system, built_for)
        return sample.largest_difference(fitted, exact), estimate

    def _exact_blocks(self, chosen: IntArray) -> list[FloatArray]:
        """The exact block of each chosen pair with itself, to 1e-7 at best: any fit's error is larger."""
        settings = self.settings.automatic(max(self.settings.tolerance, 1e-7))
        builder = PairBuilder.of(transform_orbitals(self.system.bases, settings).bases, settings)
        return sample.exact_blocks(place(self.integrals.pairs[chosen], builder.density), settings)

    @cached_property
    def _stored_rows(self) -> FloatArray:
        """(ab|P) of all pairs, as [product, P]."""
        groups = task_groups(self.integrals)
        starts = self._starts(groups)
        require_memory(8 * int(starts[-1]) * self.integrals.size, "stored RI-J", "use direct=True")
        rows = np.empty((starts[-1], self.integrals.size))

        def keep(task: int, block: FloatArray) -> None:
            rows[starts[task] : starts[task + 1]] = block

        run_tasks(rows_task, (self.integrals, groups), range(len(groups)), keep, self._resources)
        return rows

    def _direct_coulomb(self, weights: FloatArray) -> FloatArray:
        """J as [density, product], from the densities as [density, product], with no stored (ab|P).

        One pass over the pairs projects the density on the auxiliary functions. A second gives the fit's potential.
        """
        numerical = isinstance(self.integrals, NumericalIntegrals)
        groups = self.integrals.groups(_DIRECT_TASK) if numerical else task_groups(self.integrals)
        by_group = np.split(weights, self._starts(groups)[1:-1], axis=1)
        projections = sum(
            self._map_groups(self.integrals.project, groups, by_group),
            np.zeros((len(weights), self.integrals.size)),
        )
        with one_blas_thread():
            coefficients = self.metric.solve(projections)
        return np.hstack(
            [weights[:, :0], *self._map_groups(self.integrals.expand, groups, [coefficients] * len(groups))]
        )

    def _map_groups(
        self,
        work: Callable[[IntArray, FloatArray], FloatArray],
        groups: list[IntArray],
        inputs: list[FloatArray],
    ) -> list[FloatArray]:
        """work(group, input) for each group of pairs, in parallel.

        The results are in the order of the groups, so that their sum repeats: the metric magnifies rounding.
        """
        results: dict[int, FloatArray] = {}
        run_tasks(
            _group_task, (work, groups, inputs), range(len(groups)), results.__setitem__, self._resources
        )
        return [results[task] for task in range(len(groups))]

    def _starts(self, groups: list[IntArray]) -> IntArray:
        """The index of each group's first product, and at the end the number of products."""
        sizes = self.integrals.pairs.shapes.prod(axis=1)
        return np.cumsum([0, *(sizes[group].sum() for group in groups)])


def _factor_task(shared: tuple[AuxiliaryIntegrals, list[IntArray], Metric], task: int) -> FloatArray:
    """The columns of B for one group of pairs."""
    integrals, groups, metric = shared
    return metric.factor(integrals.rows(groups[task]))


def _group_task(
    shared: tuple[Callable[[IntArray, FloatArray], FloatArray], list[IntArray], list[FloatArray]], task: int
) -> FloatArray:
    """One call of `Fitting._map_groups`."""
    work, groups, inputs = shared
    return work(groups[task], inputs[task])
