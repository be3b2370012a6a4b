"""What every Dask cluster of ours shares: where it listens, how long it is waited for, and how it fails."""

from aiida_liberi.errors import LiberiError

LOOPBACK = "127.0.0.1"
STATUS_PAGE = f"{LOOPBACK}:0"  # Dask serves a health page over plain HTTP, even with no dashboard
PATIENCE = 300.0  # seconds for the first worker to come


class ClusterError(LiberiError):
    """The cluster cannot be started or reached."""
