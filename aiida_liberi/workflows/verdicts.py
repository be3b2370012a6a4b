"""The calcfunctions that turn comparisons into a `study` and its recommended `settings`."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_liberi.data import ContractionData, HybridData, IntegralsData
from aiida_liberi.workflows import criteria

FORMAT_VERSION = 1
AUTOMATIC = "automatic"  # the point at which the study fixes nothing


@calcfunction
def judge_sweep(
    request: orm.Dict, reference: IntegralsData | ContractionData, **points: orm.Dict
) -> dict[str, orm.Dict]:
    """The `study` of one sweep, and the `settings` of its cheapest point that meets the tolerance.

    `points` are outputs of `compare`, named ``point_N``.
    """
    asked = request.get_dict()
    setting, tolerance = asked.pop("setting"), asked["tolerance"]
    sweep = _sweep(setting, asked.pop("fixed"), in_order(points), tolerance)
    if sweep["best"] is None:
        return _outputs(
            asked, reference, [sweep], [], None, ("not_converged", _unconverged(setting, [sweep]))
        )
    return _outputs(asked, reference, [sweep], [], sweep["points"][sweep["best"]], None)


@calcfunction
def recommend(
    request: orm.Dict, reference: IntegralsData | ContractionData, **parts: orm.Dict
) -> dict[str, orm.Dict]:
    """The `study` of several sweeps, and the `settings` of the first combination that meets the tolerance.

    Of the `parts`, each ``sweep_N`` is a sweep's `study`, and each ``joint_N`` is the comparison of a point
    that combines their values. `AUTOMATIC` may be one more comparison.
    """
    asked = request.get_dict()
    studies = [node.get_dict() for node in in_order(parts, "sweep")]
    sweeps = [sweep for study in studies for sweep in study["sweeps"]]
    asked["lost"] = [*(lost for study in studies for lost in study["lost"]), *asked["lost"]]
    return _joint_verdict(asked, reference, sweeps, parts)


@calcfunction
def judge_gap(request: orm.Dict, reference: HybridData, **points: orm.Dict) -> dict[str, orm.Dict]:
    """The `study` of a hybrid's gap, in eV, and as `settings` the first options that meet its tolerance.

    `points` are outputs of `compare_gaps`, named ``OPTION_N``, ``joint_N`` and `AUTOMATIC`.
    """
    asked = {**request.get_dict(), "measure": "gap", "quartets": [], "fitted": False}
    return _joint_verdict(asked, reference, sweeps_of(points, asked.pop("over"), asked["tolerance"]), points)


def sweeps_of(points: Mapping[str, orm.Dict], over: Sequence[str], tolerance: float) -> list[dict[str, Any]]:
    """A sweep for each of the settings `over`, from comparisons that are named ``SETTING_N``."""
    return [_sweep(name, {}, in_order(points, name), tolerance) for name in over]


def judged_points(points: Sequence[orm.Dict], tolerance: float, setting: str = "") -> list[dict[str, Any]]:
    """Comparisons as plain values, with the swept setting's value and whether they meet the tolerance."""
    return [
        {
            **point.get_dict(),
            "value": max(point["settings"][setting])
            if setting == "kmesh"
            else point["settings"].get(setting),
            "meets": point["error"] <= tolerance,
            "comparison": point.uuid,
        }
        for point in points
    ]


def in_order(nodes: Mapping[str, orm.Dict], prefix: str = "") -> list[orm.Dict]:
    """The nodes whose names start with `prefix`, by the number at the end of the name."""
    names = sorted((name for name in nodes if name.startswith(prefix)), key=lambda n: int(n.split("_")[-1]))
    return [nodes[name] for name in names]


def _sweep(
    setting: str, fixed: Mapping[str, Any], points: Sequence[orm.Dict], tolerance: float
) -> dict[str, Any]:
    judged = judged_points(points, tolerance, setting)
    best = criteria.best_of(setting, judged)
    return {"setting": setting, "fixed": fixed, "tolerance": tolerance, "points": judged, "best": best}


def _joint_verdict(
    asked: dict[str, Any], reference: orm.Data, sweeps: list[Any], points: Mapping[str, orm.Dict]
) -> dict[str, orm.Dict]:
    """The outputs of a study of several sweeps. The first ``joint_N`` point that meets the tolerance wins."""
    joint = judged_points(in_order(points, "joint"), asked["tolerance"])
    if AUTOMATIC in points:
        (asked[AUTOMATIC],) = judged_points([points[AUTOMATIC]], asked["tolerance"])
    chosen, failure = next((point for point in joint if point["meets"]), None), None
    if open_ended := [name for name, sweep in criteria.winners(sweeps).items() if sweep is None]:
        failure = "not_converged", "; ".join(_unconverged(name, sweeps) for name in open_ended)
    elif chosen is None and joint:
        least = min(point["error"] for point in joint)
        failure = "not_confirmed", f"the values that suffice one by one have an error of {least:.1e} together"
    return _outputs(asked, reference, sweeps, joint, chosen, failure)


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
            **asked.get("reference", {}),
        },
        "sweeps": sweeps,
        "joint": joint,
        "recommended": chosen,
    }
    return {"study": orm.Dict(study), **({"settings": orm.Dict(chosen["settings"])} if chosen else {})}
