"""The node of a stage's job. Its hash holds what decides the result, and not how the job was run."""

from typing import Any

from aiida import orm
from aiida.common.lang import classproperty
from aiida.orm.nodes.process.calculation.calcjob import CalcJobNodeCaching

_HOW = (
    "resources",
    "workers",
    "memory_mb",
    "cluster",
    "withmpi",
    "custom_scheduler_commands",
    "rerunnable",
)


class _Caching(CalcJobNodeCaching):
    def get_objects_to_hash(self) -> Any:
        objects: Any = super().get_objects_to_hash()
        objects["inputs"].pop("parent_folder", None)  # a resumed job gives what an undisturbed one does
        return objects


class StageNode(orm.CalcJobNode):
    """A `CalcJobNode` whose hash leaves out the cores, the memory and the checkpoint."""

    _CLS_NODE_CACHING = _Caching

    @classproperty
    def _hash_ignored_attributes(cls) -> tuple[str, ...]:
        return (*super()._hash_ignored_attributes, *_HOW)
