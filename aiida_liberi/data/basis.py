"""The node of one basis."""

import hashlib
import os
from pathlib import Path

from aiida import orm

from aiida_liberi.data.base import Hdf5Data
from aiida_liberi.engine.basis import Basis
from aiida_liberi.errors import InputError
from aiida_liberi.formats.hdf5.inputs import read_basis, write_basis

_ORIGINAL = "original"


class BasisData(Hdf5Data):
    """The shells of one species, and the file that they were read from, if one is given."""

    KIND = "basis"

    def __init__(self, basis: Basis, original: str | os.PathLike | None = None) -> None:
        if not isinstance(basis, Basis):
            raise InputError(
                f"BasisData takes a Basis, such as load_basis returns, not {type(basis).__name__}"
            )
        super().__init__()
        content = None if original is None else _content(Path(original))
        if content is not None:
            self.base.repository.put_object_from_bytes(content, _ORIGINAL)
        attributes = {
            "name": basis.name,
            "element": basis.element,
            "shells": basis.composition,
            "functions": basis.size,
            "digest": basis.digest,
            "gaussian": all(shell.primitives is not None for shell in basis),
            "original_name": None if original is None else Path(original).name,
            "original_sha256": None if content is None else hashlib.sha256(content).hexdigest(),
        }
        self._write(lambda file: write_basis(file, basis), attributes)

    @classmethod
    def get_or_create(cls, basis: Basis, original: str | os.PathLike | None = None) -> "BasisData":
        """The stored node of this basis from this file. It is made only if the profile has none."""
        new = cls(basis, original)
        query = orm.QueryBuilder().append(cls, filters={"attributes.digest": basis.digest}, tag="basis")
        for node in query.order_by({"basis": "id"}).all(flat=True):
            if node.base.attributes.all == new.base.attributes.all:
                return node
        return new.store()

    def get_basis(self) -> Basis:
        """The `Basis` that the node holds."""
        with self.open_hdf5() as handle:
            return read_basis(handle)

    def get_original(self) -> bytes | None:
        """The bytes of the file that the basis was read from, or None if there was none."""
        if self.base.attributes.get("original_sha256") is None:
            return None
        return self.base.repository.get_object_content(_ORIGINAL, "rb")

    def get_description(self) -> str:
        """The name and the shells, for AiiDA's listings."""
        return "{} ({})".format(*self.base.attributes.get_many(["name", "shells"]))


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
