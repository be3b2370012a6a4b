"""liberi.gap_convergence: the cheapest k mesh, grid and tolerance of K that give a hybrid's gap."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, calcfunction, while_

from aiida_liberi.calculations.base import validator
from aiida_liberi.calculations.resources import runs_here
from aiida_liberi.data import HybridData, RunData
from aiida_liberi.data.runs import HARTREE_IN_EV
from aiida_liberi.errors import InputError, LiberiError
from aiida_liberi.stages.hybrid.options import HybridOptions, HybridPlan
from aiida_liberi.stages.parallel.resources import Resources
from aiida_liberi.workflows import criteria, gap_criteria
from aiida_liberi.workflows.hybrid import check_hybrid, define_hybrid, protocol_inputs
from aiida_liberi.workflows.hybrid_job import HybridJobWorkChain
from aiida_liberi.workflows.inputs import builder_of
from aiida_liberi.workflows.queue import REFERENCE, Point, QueueWorkChain
from aiida_liberi.workflows.verdicts import AUTOMATIC, judge_gap, sweeps_of

if TYPE_CHECKING:
    from aiida_liberi.dft.run import Run


class GapConvergenceWorkChain(QueueWorkChain):
    """Vary some options of a hybrid, and compare each gap with that of a reference that is finer in all of them.

    While one option is varied, the other studied ones have the reference's values. The cheapest values that
    meet the tolerance are then confirmed together.
    """

    LAST = HybridJobWorkChain

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_hybrid(spec)
        spec.input(
            "over",
            valid_type=orm.List,
            required=False,
            help="Some of kmesh, grid_step and tolerance. By default, all.",
        )
        spec.input(
            "candidates", valid_type=orm.Dict, required=False, help="A list of values for some of them."
        )
        spec.input(
            "gap_tolerance_ev",
            valid_type=orm.Float,
            default=lambda: orm.Float(gap_criteria.GAP_TOLERANCE_EV),
            help="The error of the gap to stay below, in eV.",
        )
        spec.inputs.validator = validator(cls.check)
        spec.outline(
            cls.setup,
            cls.compute(),
            cls.inspect_reference,
            cls.compute(),
            while_(cls.has_candidate)(cls.ask_candidate, cls.compute()),  # type: ignore[arg-type]
            cls.results,
        )

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` if the inputs do not go together."""
        super().check(inputs)
        check_hybrid(inputs)
        _plan(inputs)
        if not inputs["gap_tolerance_ev"].value > 0:
            raise InputError(
                f"the gap's tolerance must be above 0 eV, not {inputs['gap_tolerance_ev'].value:g}"
            )

    @classmethod
    def get_builder_from_protocol(
        cls,
        run: "Run | RunData | str | os.PathLike",
        functional: str = "hse06",
        *,
        over: Sequence[str] | Mapping[str, Sequence[Any] | None] | None = None,
        parameters: Mapping[str, Any] | orm.Dict | None = None,
        code: orm.AbstractCode | str | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """A builder of a study `over` some options, each with its values if `over` is a mapping.

        The other parameters are those of `HybridWorkChain`'s.
        """
        inputs = protocol_inputs(run, functional, parameters, code, options)
        if over is not None:
            inputs["over"] = orm.List([over] if isinstance(over, str) else list(over))
        if isinstance(over, Mapping):
            inputs["candidates"] = orm.Dict(
                {name: list(own) for name, own in over.items() if own is not None}
            )
        return builder_of(cls, inputs)

    def setup(self) -> ExitCode | None:
        """Choose the values of each option, and queue the reference."""
        from aiida_liberi.stages.hybrid.planning import completed, require_room

        self.start_queue()
        context = self.ctx
        run = self.inputs.run.get_run()
        atoms = len(run.system.symbols)
        context.pbc = list(self.inputs.structure.pbc)
        context.tried = 0
        try:
            context.start = completed(
                run, HybridOptions.from_dict(self.inputs.parameters.get_dict())
            ).to_dict()
        except LiberiError as error:
            return self.exit_codes.ERROR_INVALID_PARAMETERS.format(cause=error)
        context.plan, context.finest = gap_criteria.values_to_try(_plan(self.inputs), context.start, atoms)
        try:
            reference = completed(run, HybridOptions.from_dict(self._options(context.finest)))
            if runs_here(self.inputs.code.computer):
                require_room(run, reference, Resources(workers=self._workers))
        except LiberiError as error:
            cause = f"the reference has {_label(context.finest)}, beyond the values to try, and {error}"
            return self.exit_codes.ERROR_INVALID_PARAMETERS.format(cause=cause)
        context.caveat = gap_criteria.caveat(context.finest, atoms)
        if context.caveat:
            self.report(f"warning: {context.caveat}")
        context.over = orm.List(list(context.plan)).store()
        self._ask(REFERENCE, REFERENCE, context.finest)
        return None

    def inspect_reference(self) -> ExitCode | None:
        """Stop if the reference failed, has no gap or is too rough. Otherwise queue every sweep's points."""
        reference, tolerance = self.ctx.reference, self.inputs.gap_tolerance_ev.value
        if reference is None:
            return self.exit_codes.ERROR_REFERENCE_FAILED.format(cause=self.ctx.lost[0]["cause"])
        self.out(REFERENCE, reference)
        if not reference.base.attributes.get("gap_ev"):
            return self.exit_codes.ERROR_REFERENCE_INACCURATE.format(
                cause="it is a metal, and has no gap to study"
            )
        if (estimate := _own_error(reference, self.ctx.plan)) >= tolerance:
            return self.exit_codes.ERROR_REFERENCE_INACCURATE.format(
                cause=f"its own error may reach {estimate:.1e} eV, above {tolerance:g}: give finer values"
            )
        points = [
            (name, n, value) for name, values in self.ctx.plan.items() for n, value in enumerate(values)
        ]
        for place, (name, n, value) in enumerate(points, 1):
            values = {**self.ctx.finest, name: value}
            self._ask(f"{name}_{n}", f"{name} = {value}", values, f"{place} of {len(points)}")
        self._ask(AUTOMATIC, "the starting options", {})
        return None

    def has_candidate(self) -> bool:
        """Whether no combination of values is confirmed yet, and there is another to try."""
        last = self.ctx.compared.get(f"joint_{self.ctx.tried - 1}")
        confirmed = last is not None and last["error"] <= self.inputs.gap_tolerance_ev.value
        return not (confirmed or self.ctx.lost) and self._candidate() is not None

    def ask_candidate(self) -> None:
        """Queue a point at the next combination of the sweeps' values."""
        values = self._candidate() or {}
        self._ask(f"joint_{self.ctx.tried}", _label(values), values, "the best values together")
        self.ctx.tried += 1

    def results(self) -> ExitCode | None:
        """Give out the table and the recommendation."""
        reference = self.ctx.reference
        request = {
            "tolerance": self.inputs.gap_tolerance_ev.value,
            "over": self.ctx.over.get_list(),
            "lost": self.ctx.lost,
            "reference": {
                "settings": reference.base.attributes.get("findings")["options"],
                "error_estimate": _own_error(reference, self.ctx.plan),
                "caveat": self.ctx.caveat,
            },
        }
        return self.conclude(judge_gap(orm.Dict(request), reference, **self.ctx.compared))

    def last_inputs(self, point: Point) -> dict[str, Any]:
        """The run, and the point's options."""
        return {"run": self.inputs.run, "parameters": orm.Dict(point["parameters"])}

    def comparison(self, result: Any, overlaps: orm.Data | None, report: orm.Dict) -> orm.Dict:
        """The change of the gap from the reference's."""
        return compare_gaps(result, self.ctx.reference, report, self.ctx.over)

    def flaw_of(self, report: orm.Dict) -> str | None:
        """A loop that has not converged says nothing about the options."""
        return None if report["converged"] else "its self-consistent loop did not converge"

    @property
    def _workers(self) -> int | None:
        return self.inputs.get("hybrid", {}).get("metadata", {}).get("options", {}).get("workers")

    def _options(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return gap_criteria.options_at(self.ctx.start, values, self.ctx.pbc)

    def _ask(self, name: str, label: str, values: Mapping[str, Any], place: str = "") -> None:
        options = self._options(values)
        plan = HybridPlan(**options)
        stages = criteria.by_stage(plan.settings()) if plan.uses_overlaps else {}
        self.ctx.queue.append(
            {"name": name, "label": label, "place": place, "stages": stages, "parameters": options}
        )

    def _candidate(self) -> dict[str, Any] | None:
        sweeps = sweeps_of(self.ctx.compared, self.ctx.over.get_list(), self.inputs.gap_tolerance_ev.value)
        return criteria.joint_values(sweeps, self.ctx.tried)


@calcfunction
def compare_gaps(result: HybridData, reference: HybridData, report: orm.Dict, over: orm.List) -> orm.Dict:
    """The change of the gap of `result` from that of `reference`, in eV, a bound on its error, and its cost.

    `report` is that of the job that made `result`, and `over` names the options that are studied.
    """
    ours, theirs = (node.base.attributes.get("gap_ev") for node in (result, reference))
    return orm.Dict(
        {
            "change": abs(ours - theirs),
            "values": [ours],
            "exact": [theirs],
            "error": abs(ours - theirs) + _own_error(reference, over.get_list()),
            "work": report["cpu_seconds"],
            "cpu_seconds": report["cpu_seconds"],
            "settings": result.base.attributes.get("findings")["options"],
            "result": result.uuid,
        }
    )


def _label(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def _own_error(reference: HybridData, over: Iterable[str]) -> float:
    """The part of a result's own estimate of its gap's error, in eV, that is due to these options."""
    parts = reference.base.attributes.get("findings")["gap_errors"]
    return math.hypot(*(parts.get(name, 0.0) for name in over)) * HARTREE_IN_EV


def _plan(inputs: Mapping[str, Any]) -> dict[str, Any]:
    over = inputs["over"].get_list() if "over" in inputs else None
    given = inputs["candidates"].get_dict() if "candidates" in inputs else {}
    return gap_criteria.checked_plan(over, given, inputs["run"].base.attributes.get("periodic"))
