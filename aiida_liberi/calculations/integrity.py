"""Find stored files that were damaged after they were stored.

AiiDA's repository files each object under the SHA-256 of its content, so that key is also a checksum.
"""

import hashlib
import zlib
from pathlib import Path
from typing import Any

from aiida import orm
from aiida.manage import get_manager

from aiida_liberi.data.base import FILENAME, Hdf5Data


def is_damaged(node: orm.Node) -> bool:
    """Whether a stored node's HDF5 file is missing, or differs from what was stored. The whole file is read."""
    if not isinstance(node, Hdf5Data):
        return False
    return not _is_whole(node.backend.get_repository(), str(node.base.repository.get_object(FILENAME).key))


def prepare_to_store(path: Path) -> None:
    """See that an HDF5 file will be stored whole, even where the repository has a damaged copy of it.

    The repository keeps equal contents once, and a result that is computed again has the same bytes. Storing
    them mends a copy that lies loose, but not one in a pack file. The file is then made distinct, by a zero byte
    at its end, which HDF5 ignores.
    """
    repository = get_manager().get_profile_storage().get_repository()
    while True:
        with path.open("rb") as file:
            key = hashlib.file_digest(file, "sha256").hexdigest()
        if not repository.has_object(key) or _is_whole(repository, key):
            return
        if _is_whole(repository, repository.put_object_from_file(path)):
            return
        with path.open("ab") as file:
            file.write(b"\0")


def _is_whole(repository: Any, key: str) -> bool:
    if repository.key_format != "sha256":
        return True  # such a key says nothing; the file's own checksums still guard each read
    digest = hashlib.sha256()
    try:
        with repository.open(key) as stream:
            while piece := stream.read(2**22):
                digest.update(piece)
    except (OSError, ValueError, zlib.error):
        return False
    return digest.hexdigest() == key
