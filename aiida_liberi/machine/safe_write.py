"""Output files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aiida_liberi.errors import DISK_FULL, InputError, NoDiskError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """`path` with ``~`` and links resolved. Raises `InputError` unless a file can be written there."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(target) and not os.path.isfile(target):
        kind = "a directory" if os.path.isdir(target) else "not an ordinary file"
        raise InputError(f"cannot write {path}: it is {kind}")
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot write {path}: there is no directory {target.parent}")
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise InputError(f"cannot write {path}: permission denied")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that takes the place of `path` only on success."""
    target = check_writable(path)
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with open(temporary, "rb") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno in DISK_FULL:
            raise NoDiskError(f"cannot write {path}: {os.strerror(error.errno).lower()}") from None
        if error.filename is not None and Path(error.filename) in (temporary, target):
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        raise
    finally:
        temporary.unlink(missing_ok=True)
