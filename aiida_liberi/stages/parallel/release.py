"""Whether another installation of this package, on a cluster or a Dask worker, can stand in for this one."""

from typing import NamedTuple

import aiida_liberi
from aiida_liberi.errors import InputError

RESULTS_VERSION = 5  # raise it whenever a stage gives other numbers for the same inputs
FIRST_RESULTS = 2  # that of the first release, which does not report it


class Release(NamedTuple):
    """An installation's version, and its `RESULTS_VERSION`. Those with the same one give the same numbers."""

    version: str
    results_version: int

    @classmethod
    def installed(cls) -> "Release":
        """The release that this process runs."""
        return cls(aiida_liberi.__version__, RESULTS_VERSION)

    def check(self, other: "Release", place: str) -> str | None:
        """Compare the release that computes at `place` with this one, which asked for the work.

        Raises `InputError` if their numbers could differ. Returns a warning if only their versions do.
        """
        if other.results_version != self.results_version:
            raise InputError(
                f"{place} has aiida-liberi {other.version} (results of version {other.results_version}), whose "
                f"numbers can differ from those of {self.version} (version {self.results_version}), which sent "
                "the work: install the same release on both sides"
            )
        if other.version != self.version:
            return (
                f"{place} has aiida-liberi {other.version}, but {self.version} sent the work. The two give the "
                "same numbers; install the same release on both sides to keep it so"
            )
        return None
