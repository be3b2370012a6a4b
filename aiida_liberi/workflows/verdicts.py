"""The calcfunctions that turn comparisons into a `study` and its recommended `settings`."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_liberi.data import ContractionData, IntegralsData
from aiida_liberi.workflows import criteria

FORMAT_VERSION = 1


@calcfunction
def judge_sweep(
    request: orm.Dict, reference: IntegralsData | ContractionData, **points: orm.Dict
) -> dict[str, orm.Dict]:
    """The `study` of one sweep, and the `settings` of its cheapest point that meets the tolerance.

    `points` are outputs of `compare`, named ``point_N``.
    """
    asked = request.get_dict()
    setting, tolerance = asked.pop("setting"), asked["tolerance"]
    judged = judged_points(in_order(points), tolerance, setting)
    best = criteria.best_of(setting, judged)
    sweep = {"setting": setting, "fixed": asked.pop("fixed"), "tolerance": tolerance, "points": judged}
    failure = None if best is not None else ("not_converged", _unconverged(setting, [sweep]))
    chosen = None if best is None else judged[best]
    return _outputs(asked, reference, [{**sweep, "best": best}], [], chosen, failure)


@calcfunction
def recommend(
    request: orm.Dict, reference: IntegralsData | ContractionData, **parts: orm.Dict
) -> dict[str, orm.Dict]:
    """The `study` of several sweeps, and the `settings` of the first combination that meets the tolerance.

    Of the `parts`, each ``sweep_N`` is a sweep's `study`, and each ``joint_N`` is the comparison of a point
    that combines their values.
    """
    asked = request.get_dict()
    studies = [node.get_dict() for node in in_order(parts, "sweep")]
    sweeps = [sweep for study in studies for sweep in study["sweeps"]]
    joint = judged_points(in_order(parts, "joint"), asked["tolerance"])
    asked["lost"] = [*(lost for study in studies for lost in study["lost"]), *asked["lost"]]
    chosen, failure = next((point for point in joint if point["meets"]), None), None
    if open_ended := [name for name, sweep in criteria.winners(sweeps).items() if sweep is None]:
        failure = "not_converged", "; ".join(_unconverged(name, sweeps) for name in open_ended)
    elif chosen is None and joint:
        least = min(point["error"] for point in joint)
        failure = "not_confirmed", f"the values that suffice one by one have an error of {least:.1e} together"
    return _outputs(asked, reference, sweeps, joint, chosen, failure)


def judged_points(points: Sequence[orm.Dict], tolerance: float, setting: str = "") -> list[dict[str, Any]]:
    """Comparisons as plain values, with the swept setting's value and whether they meet the tolerance."""
    return [
        {
            **point.get_dict(),
            "value": point["settings"].get(setting),
            "meets": point["error"] <= tolerance,
            "comparison": point.uuid,
        }
        for point in points
    ]


def in_order(nodes: Mapping[str, orm.Dict], prefix: str = "") -> list[orm.Dict]:
    """The nodes whose names start with `prefix`, by the number at the end of the name."""
    names = sorted((name for name in nodes if name.startswith(prefix)), key=lambda n: int(n.split("_")[-1]))
    return [nodes[name] for name in names]


def _unconverged(setting: str, sweeps: Sequence[criteria.Sweep]) -> str:
    """The message for a setting none of whose sweeps met the tolerance."""
    own = [sweep for sweep in sweeps if sweep["setting"] == setting and sweep["points"]]
    if not own:
        return f"no point of {setting} was computed"
    sweep = min(own, key=lambda sweep: sweep["points"][-1]["error"])
    points, ordered = sweep["points"], criteria.is_ordered(setting)
    point = points[-1] if ordered else min(points, key=lambda point: point["error"])
    falling = ordered and not criteria.is_settled(points)
    advice = "try further values" if falling else "another setting bounds it"
    return (
        f"at {setting} = {point['value']} the error is {point['error']:.1e}, "
        f"above {sweep['tolerance']:g}: {advice}"
    )


def _outputs(
    asked: dict[str, Any],
    reference: orm.Data,
    sweeps: list[Any],
    joint: list[Any],
    chosen: criteria.Point | None,
    failure: tuple[str, str] | None,
) -> dict[str, orm.Dict]:
    """The nodes `study` and, if a point is `chosen`, `settings`. `failure` is a status and a message."""
    if lost := asked["lost"]:
        failure = "point_lost", f"{len(lost)} of the points failed. {lost[0]['point']}: {lost[0]['cause']}"
    status, message = failure or ("converged", "")
    facts = reference.base.attributes.all
    study = {
        "format_version": FORMAT_VERSION,
        **asked,
        **{name: facts[name] for name in ("formula", "functions", "bases")},
        "status": status,
        "message": message,
        "reference": {
            "result": reference.uuid,
            **{name: facts[name] for name in ("settings", "error_estimate")},
        },
        "sweeps": sweeps,
        "joint": joint,
        "recommended": chosen,
    }
    return {"study": orm.Dict(study), **({"settings": orm.Dict(chosen["settings"])} if chosen else {})}
