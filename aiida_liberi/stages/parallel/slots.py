"""The share of a job's slots that lies on this node, under the batch systems that count slots and not nodes."""

import os
from contextlib import suppress
from pathlib import Path

from aiida_liberi.stages.parallel.resources import Resources


def slots_on_this_node(asked: int) -> int:
    """How many of the `asked` slots SGE or LSF has granted on the node that runs the job's script.

    Both list that node first, as its name and then its slots. Without a list, the node's cores are the limit.
    """
    with suppress(OSError, IndexError, ValueError):
        hostfile = os.environ.get("PE_HOSTFILE")
        hosts = Path(hostfile).read_text() if hostfile else os.environ.get("LSB_MCPU_HOSTS", "")
        return min(asked, int(hosts.split()[1]))
    return min(asked, Resources().threads)
