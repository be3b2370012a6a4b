"""The base of the studies' WorkChains: it computes a reference and a queue of points, and compares them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, WorkChain, append_, while_

from aiida_liberi.calculations import BuildOverlapsCalculation, TransformOrbitalsCalculation
from aiida_liberi.calculations.base import settings_of, validator
from aiida_liberi.data import ContractionData, FactorData, IntegralsData
from aiida_liberi.data.functions import function_labels
from aiida_liberi.engine.settings import STAGES, Settings
from aiida_liberi.formats.hdf5.chosen import TELLING
from aiida_liberi.workflows import criteria
from aiida_liberi.workflows.compare import block_of, compare
from aiida_liberi.workflows.eri import EriWorkChain
from aiida_liberi.workflows.inputs import builder_of, checked_system, stage_inputs, thawed
from aiida_liberi.workflows.jobs import cause_of, clean_workdirs, jobs_of
from aiida_liberi.workflows.points import job_key, jobs_behind, result_of
from aiida_liberi.workflows.restart import IntegrateWorkChain
from aiida_liberi.workflows.study_inputs import RI_INPUTS, check_study, define_study, quartets_of

REFERENCE = "reference"

_MOST_FUNCTIONS, _MOST_ATOMS = 60, 12  # of a molecule whose integrals are all compared: 14 MB a point


class StudyWorkChain(WorkChain):
    """Computes points, a few jobs at a time, and compares each with the reference.

    `ctx.queue` holds the points that are still to be done, and `ctx.jobs` the jobs that have succeeded.
    """

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        define_study(spec)
        spec.inputs.validator = validator(cls.check)
        results = (IntegralsData, ContractionData, FactorData)
        spec.output("settings", valid_type=orm.Dict, required=False, help="The recommended settings.")
        spec.output("study", valid_type=orm.Dict, required=False, help="Every point, and the verdict.")
        spec.output("result", valid_type=results, required=False, help="The run at the recommended settings.")
        spec.output(REFERENCE, valid_type=results, required=False, help="The run at higher settings.")
        spec.exit_code(420, "ERROR_REFERENCE_FAILED", "The reference run failed: {cause}")
        spec.exit_code(421, "ERROR_REFERENCE_INACCURATE", "The reference run cannot tell: {cause}")
        spec.exit_code(430, "ERROR_NOT_CONVERGED", "The study has not converged: {cause}")
        spec.exit_code(431, "ERROR_POINT_LOST", "The study is incomplete: {cause}")

    @classmethod
    def check(cls, inputs: Mapping[str, Any]) -> None:
        """Raise `InputError` if the inputs do not go together."""
        check_study(inputs)

    @classmethod
    def builder_for(cls, structure: Any, bases: Any, protocol: str, **given: Any) -> ProcessBuilder:
        """A builder with the inputs of `EriWorkChain.get_builder_from_protocol`."""
        run = EriWorkChain.get_builder_from_protocol(structure, bases, protocol, **given)
        names = ("structure", "bases", "settings", "code", *STAGES)
        return builder_of(
            cls, {name: value for name, value in run._inputs(prune=True).items() if name in names}
        )

    @classmethod
    def compute(cls) -> Any:
        """The step of an outline that works off the queue."""
        return while_(cls.has_queue)(cls.launch, cls.collect)  # type: ignore[arg-type]

    @property
    def tolerance(self) -> float:
        """The error that a point must stay below."""
        return (
            self.inputs.tolerance.value if "tolerance" in self.inputs else settings_of(self.inputs).tolerance
        )

    @property
    def settings(self) -> Settings:
        """The settings that the points start from."""
        return Settings.from_dict({"tolerance": self.tolerance, **self.inputs.settings.get_dict()})

    @property
    def is_fitted(self) -> bool:
        """Whether the points use the resolution of the identity."""
        return any(self.inputs.get(name) for name in RI_INPUTS)

    def start(self, setting: str = "tolerance") -> None:
        """Choose the measure, and ask for the reference of a sweep of `setting`."""
        context, system = self.ctx, checked_system(self.inputs)
        context.jobs, context.failed = jobs_behind(self.inputs.get("reuse", {}).values()), {}
        context.queue, context.compared, context.lost, context.running = [], {}, [], []
        context.reference, context.blocks, context.quartets = self.inputs.get(REFERENCE), None, None
        large = system.periodic or system.size > _MOST_FUNCTIONS or len(system.symbols) > _MOST_ATOMS
        if "quartets" in self.inputs:
            rows = quartets_of(system, self.inputs.quartets)
            context.quartets = orm.List(rows.tolist()).store()
            context.blocks = [list(block) for block in dict.fromkeys(block_of(system, row) for row in rows)]
        elif "density" not in self.inputs and self.inputs.get("sample", large):
            context.blocks = TELLING
        if context.reference is None:
            stages = criteria.reference_stages(
                self.settings, self.tolerance, "density" in self.inputs, setting
            )
            context.queue.append({"name": REFERENCE, "stages": stages})

    def inspect_reference(self) -> ExitCode | None:
        """Stop if the reference failed or is too rough. Otherwise note its blocks, which every point must compute."""
        reference = self.ctx.reference
        if reference is None:
            return self.exit_codes.ERROR_REFERENCE_FAILED.format(cause=self.ctx.lost[0]["cause"])
        self.out(REFERENCE, reference)
        if (estimate := reference.base.attributes.get("error_estimate")) >= self.tolerance:
            return self.exit_codes.ERROR_REFERENCE_INACCURATE.format(
                cause=f"its own error may reach {estimate:.1e}, and the tolerance is {self.tolerance:g}"
            )
        if self.ctx.quartets is None and isinstance(reference, IntegralsData):
            with reference.open() as file:
                self.ctx.blocks = None if file.chosen is None else file.chosen.tolist()
        return None

    def ask(self, name: str, changes: Mapping[str, Any]) -> None:
        """Queue a point. Its comparison will be in `ctx.compared`, unless it is in `ctx.lost`."""
        stages = criteria.by_stage(replace(self.settings, **changes))
        label = ", ".join(f"{setting} = {value}" for setting, value in changes.items())
        self.ctx.queue.append({"name": name, "label": label, "stages": stages})

    def has_queue(self) -> bool:
        """Whether any point is still to be done."""
        return bool(self.ctx.queue)

    def launch(self) -> None:
        """Submit the next jobs that the queue waits for, each once."""
        wanted: dict[str, tuple[str, dict[str, Any]]] = {}
        for point in self.ctx.queue:
            key, stage, inputs = self._next_job(point)
            if key not in self.ctx.jobs and key not in self.ctx.failed:
                wanted.setdefault(key, (stage, inputs))
        self.ctx.keys_running, self.ctx.running = list(wanted)[: self.inputs.max_concurrent.value], []
        for key in self.ctx.keys_running:
            self.to_context(running=append_(self._submit(*wanted[key])))

    def collect(self) -> None:
        """Note the jobs that have ended, and compare the points that they complete."""
        for key, process in zip(self.ctx.keys_running, self.ctx.running, strict=True):
            if process.is_finished_ok:
                self.ctx.jobs[key] = jobs_of(process)[-1].uuid
            else:
                self.ctx.failed[key] = cause_of(process)
        self.ctx.queue = [point for point in self.ctx.queue if not self._settle(point)]

    def request(self) -> dict[str, Any]:
        """The description of the study for the calcfunctions in `verdicts`: tolerance, measure and lost points."""
        measure, names = "all" if self.ctx.blocks is None else "sample", []
        if "density" in self.inputs:
            measure = "energy"
        elif self.ctx.quartets is not None:
            labels = function_labels(self.ctx.reference.get_system())
            measure = "quartets"
            names = ["({} {}|{} {})".format(*(labels[n] for n in row[:4])) for row in self.ctx.quartets]
        facts = {"measure": measure, "quartets": names, "fitted": self.is_fitted, "lost": self.ctx.lost}
        return {"tolerance": self.tolerance, **facts}

    def conclude(self, verdict: Mapping[str, orm.Dict]) -> ExitCode | None:
        """Attach the verdict's nodes as outputs. Returns an exit code unless the study has converged."""
        study = verdict["study"]
        self.out_many(dict(verdict))
        if study["recommended"] is not None:
            self.out("result", orm.load_node(study["recommended"]["result"]))
        if self.inputs.clean_workdir and not study["lost"]:
            clean_workdirs(self.node)
        if study["status"] == "converged":
            return None
        return self.exit_codes[f"ERROR_{study['status'].upper()}"].format(cause=study["message"])

    def _next_job(self, point: Mapping[str, Any]) -> tuple[str, str, dict[str, Any]]:
        """The key, stage and inputs of the point's first job that is not done, or else of its last."""
        nodes: dict[str, Any] = {"bases": thawed(self.inputs.bases)}
        for stage in STAGES:
            inputs = {**stage_inputs(self.inputs, stage, Settings(**point["stages"][stage])), **nodes}
            key = job_key(inputs)
            if key not in self.ctx.jobs or stage == "integrate":
                break
            made = orm.load_node(self.ctx.jobs[key]).outputs
            if stage == "transform_orbitals":
                nodes = {"structure": self.inputs.structure, "transforms": made.transforms}
            else:
                nodes = {"overlaps": made.overlaps, **self._mode(exact=point["name"] == REFERENCE)}
        return key, stage, inputs

    def _mode(self, exact: bool) -> dict[str, Any]:
        """The integrate job's inputs that choose its result. With `exact`, no auxiliary basis is used."""
        fitted = (
            {} if exact else {name: thawed(self.inputs[name]) for name in RI_INPUTS if self.inputs.get(name)}
        )
        if "density" in self.inputs:
            return {**fitted, "density": self.inputs.density}
        if fitted or (blocks := self.ctx.blocks) is None:
            return fitted
        return {"blocks": orm.Str(blocks) if blocks == TELLING else orm.List(blocks)}

    def _submit(self, stage: str, inputs: dict[str, Any]) -> orm.ProcessNode:
        if stage == "integrate":
            return self.submit(IntegrateWorkChain, integrate=inputs, metadata={"call_link_label": stage})
        job = TransformOrbitalsCalculation if stage == "transform_orbitals" else BuildOverlapsCalculation
        return self.submit(job, **inputs)

    def _settle(self, point: Mapping[str, Any]) -> bool:
        """If the point's last job has ended, compare the point or note it as lost, and return True."""
        key, name = self._next_job(point)[0], point["name"]
        if key in self.ctx.failed:
            self.ctx.lost.append({"point": point.get("label", name), "cause": self.ctx.failed[key]})
            self.report("lost {point}: {cause}".format(**self.ctx.lost[-1]))
            return True
        if key not in self.ctx.jobs:
            return False
        job: Any = orm.load_node(self.ctx.jobs[key])
        if name == REFERENCE:
            self.ctx.reference = result_of(job)
        else:
            nodes = result_of(job), self.ctx.reference, job.inputs.overlaps, job.outputs.report
            self.ctx.compared[name] = compare(*nodes, self.ctx.quartets)
            self.report(f"{point['label']}: the error is {self.ctx.compared[name]['error']:.1e}")
        return True
