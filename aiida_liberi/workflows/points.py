"""The jobs behind the points of a study. Each has a key made of its inputs, so that points can share jobs."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType, NotExistent

_NOT_DECISIVE = ("code", "parent_folder", "metadata")


def job_key(inputs: Mapping[str, Any]) -> str:
    """A digest of the inputs that decide a job's result."""
    described = {label: value for label, node in _flat(inputs) if (value := _described(node)) is not False}
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def jobs_behind(studies: Iterable[orm.Dict]) -> dict[str, str]:
    """Every job that led to a result of these `study` outputs, as a mapping from `job_key` to UUID."""
    jobs: dict[str, str] = {}
    for uuid in {uuid for study in studies for uuid in _results(study.get_dict())}:
        try:
            job = orm.load_node(uuid).creator
        except NotExistent:  # deleted, or left out of an archive: the point is computed again
            continue
        while job is not None and job.uuid not in jobs.values():
            links = job.base.links.get_incoming(link_type=LinkType.INPUT_CALC).all()
            inputs = {link.link_label: link.node for link in links}
            jobs[job_key(inputs)] = job.uuid
            source = inputs.get("overlaps", inputs.get("transforms"))
            job = None if source is None else source.creator
    return jobs


def _results(study: Mapping[str, Any]) -> list[str]:
    points = [point for sweep in study["sweeps"] for point in sweep["points"]]
    return [
        point["result"]
        for point in (study["reference"], *points, *study["joint"], study.get("automatic"))
        if point
    ]


def _flat(inputs: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, orm.Node]]:
    """The label and node of each input that decides the result, with namespaces flattened as in AiiDA's links."""
    for name, value in inputs.items():
        if not prefix and name in _NOT_DECISIVE:
            continue
        if isinstance(value, orm.Node):
            yield prefix + name, value
        else:
            yield from _flat(value, f"{prefix}{name}__")


def _described(node: orm.Node) -> Any:
    """A node's content for `job_key`. A `Bool` that is off gives False, and so counts as not given."""
    if isinstance(node, orm.Dict | orm.List | orm.Str | orm.Bool):
        return False if isinstance(node, orm.Bool) and not node.value else node.base.attributes.all
    return node.base.caching.get_hash() or node.base.caching.compute_hash()  # an archive drops the stored one
