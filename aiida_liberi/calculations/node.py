"""The hash of a job. It holds what decides the result, and not how the job was run."""

from typing import Any

from aiida import orm
from aiida.orm.nodes.process.calculation.calcjob import CalcJobNodeCaching

_HOW = (
    "resources",
    "workers",
    "memory_mb",
    "cluster",
    "interface",
    "withmpi",
    "custom_scheduler_commands",
    "rerunnable",
)


class ResultCaching(CalcJobNodeCaching):
    """Hashes a new job's node as if it had the default cores and memory, and no checkpoint to resume.

    The node is a plain `CalcJobNode`, so that AiiDA understands it without this plugin. `verdi node rehash`
    therefore gives it AiiDA's own hash, which is the same if the job did have those defaults. Any other job is
    then no longer found in the cache.
    """

    def __init__(self, node: orm.CalcJobNode, options: Any) -> None:
        """`options` is the port namespace `metadata.options` of the job's class."""
        super().__init__(node)
        defaults = {name: options[name].default for name in _HOW if options[name].has_default()}
        self._defaults = {name: value() if callable(value) else value for name, value in defaults.items()}

    def get_objects_to_hash(self) -> Any:
        objects: Any = super().get_objects_to_hash()
        decisive = {name: value for name, value in objects["attributes"].items() if name not in _HOW}
        objects["attributes"] = decisive | self._defaults
        objects["inputs"].pop("parent_folder", None)  # a resumed job gives what an undisturbed one does
        return objects


def leave_cache(job: orm.CalcJobNode) -> None:
    """Keep a job, and every job with the same hash, from being taken from the cache again."""
    same = orm.QueryBuilder().append(
        orm.CalcJobNode, filters={"extras._aiida_hash": job.base.caching.get_hash() or ""}
    )
    for node in same.all(flat=True):
        node.base.caching.is_valid_cache = False


class StageNode(orm.CalcJobNode):
    """The type of the job nodes that the first release stored. It exists so that those still open."""
