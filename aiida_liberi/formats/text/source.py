"""Users' files as they were saved: unzipped, decoded, and split into lines with their numbers for messages."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from aiida_liberi.engine.common.arrays import FloatArray
from aiida_liberi.errors import InputError, InputWarning

MAX_BYTES = 32 * 2**20
MAX_LINES = 1_000_000

PathLike = str | os.PathLike[str]

_UNZIPPERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Characters that word processors, web pages and DOS leave in text, and what replaces each.
_DEBRIS = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u2212": "-"}
_TRUE, _FALSE = ("t", "true", "y", "yes", "on", "ok", "1"), ("f", "false", "n", "no", "off", "ng", "0")
# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(
    r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.IGNORECASE | re.ASCII
)


def number(word: str) -> float | None:
    """The finite number that `word` spells, in C's or Fortran's way, or None."""
    match = _NUMBER.fullmatch(word)
    value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
    return value if math.isfinite(value) else None


def quoted(text: str) -> str:
    """A piece of a user's file, short and safe enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def plain_name(path: PathLike) -> str:
    """The name of a file, without its directory and without ``.gz``, ``.bz2`` or ``.xz``."""
    return re.sub(r"(?i)(?<=.)\.(gz|bz2|xz)$", "", Path(path).name)


def warn(message: str) -> None:
    """Give an `InputWarning` about a user's file."""
    warnings.warn(message, InputWarning, stacklevel=3)


@dataclass(frozen=True, slots=True)
class Line:
    """The words of one line that is not blank, with the name of its file and its line number from 1.

    The methods that convert a word raise an `InputError` that gives the file and the line. Their argument `what`
    says what the word should be, such as ``"a coordinate"``.
    """

    file: str
    number: int
    words: list[str]

    @property
    def place(self) -> str:
        """The file and the line, for messages."""
        return f"{self.file}, line {self.number}"

    @property
    def key(self) -> str:
        """The first word, in lower case."""
        return self.words[0].lower()

    def error(self, cause: str) -> InputError:
        """An error that points at this line."""
        return InputError(f"{self.place}: {cause}")

    def word(self, index: int, what: str) -> str:
        """The word at `index`, which must be there."""
        if index >= len(self.words):
            raise self.error(f"expected {what}, but the line ends after {quoted(' '.join(self.words))}")
        return self.words[index]

    def real(self, index: int, what: str = "a number") -> float:
        """The word at `index` as a finite number."""
        word = self.word(index, what)
        if (value := number(word)) is None:
            hint = ": write decimals with a point" if re.fullmatch(r"[+-]?\d+,\d+([eE].*)?", word) else ""
            hint = ", which is not finite" if re.fullmatch(r"(?i)[+-]?(nan|inf|infinity)", word) else hint
            raise self.error(f"expected {what}, but found {quoted(word)}{hint}")
        return value

    def whole(self, index: int, what: str, low: int = 0, high: int = 10**7) -> int:
        """The word at `index` as a whole number from `low` to `high`."""
        value = self.real(index, what)
        if not value.is_integer() or not low <= value <= high:
            raise self.error(f"{what} must be a whole number from {low} to {high}, but is {value:g}")
        return int(value)

    def flag(self, index: int) -> bool:
        """The word at `index` as a switch, in the spelling of any of the codes: ``on``, ``.true.``, ``1``..."""
        word = self.word(index, "true or false").lower().strip(".")
        if word not in _TRUE + _FALSE:
            raise self.error(f"expected true or false, but found {quoted(self.words[index])}")
        return word in _TRUE

    def reals(self, start: int = 0, count: int | None = None, what: str = "a number") -> list[float]:
        """`count` numbers from the word at `start` on; by default, all to the end of the line."""
        return [self.real(i, what) for i in range(start, len(self.words) if count is None else start + count)]


def table(lines: Sequence[Line], columns: int) -> FloatArray:
    """The numbers of some lines as an array (lines, columns). Each line must have exactly `columns`."""
    for line in lines:
        if len(line.words) != columns:
            line.reals()
            raise line.error(f"expected {columns} numbers, but the row has {len(line.words)}")
    values = _plain_numbers([word for line in lines for word in line.words])
    if values is None:
        values = np.array([line.reals() for line in lines])
    return values.reshape(len(lines), columns)


def _plain_numbers(words: list[str]) -> FloatArray | None:
    """The words as numbers if all are finite and written in C's way, or else None. It is far quicker than `number`."""
    # Python also takes "nan", "1_000" and the digits of other scripts.
    if not re.fullmatch(r"[0-9eE.+-]*", "".join(words)):
        return None
    try:
        values = np.fromiter(map(float, words), float, len(words))
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


@dataclass(frozen=True)
class Source:
    """The unzipped bytes of a file, and the name that messages give it."""

    name: str
    data: bytes

    @classmethod
    def read(cls, path: PathLike) -> "Source":
        """Read a file of at most `MAX_BYTES`, before and after unzipping."""
        name = os.fspath(path)
        try:
            with open(os.path.expanduser(name), "rb") as file:
                data = file.read(MAX_BYTES + 1)
        except FileNotFoundError:
            raise InputError(f"{name}: no such file") from None
        except (OSError, ValueError) as error:
            raise InputError(f"{name}: cannot be read: {getattr(error, 'strerror', error)}") from None
        if len(data) > MAX_BYTES:
            raise InputError(f"{name}: the file is larger than the limit of {MAX_BYTES >> 20} MB")
        data = unzipped(name, data, MAX_BYTES)
        if not data.strip():
            raise InputError(f"{name}: the file is empty")
        return cls(name, data)

    @property
    def basename(self) -> str:
        """The name of the file, without its directory or a suffix of compression."""
        return plain_name(self.name)

    def error(self, cause: str) -> InputError:
        """An error about the file as a whole."""
        return InputError(f"{self.name}: {cause}")

    def cut_off(self, missing: str) -> InputError:
        """The error for a file that ends too early. `missing` names what should have come."""
        last = self.text.rstrip().count("\n") + 1
        return InputError(f"{self.name}, line {last}: the file ends before {missing}; it may be cut off")

    @cached_property
    def text(self) -> str:
        """The decoded content, with ``\\n`` at the end of each line. Ask `is_binary` whether it is text at all."""
        text = _decoded(self.data).rstrip("\0")
        for old, new in _DEBRIS.items():
            text = text.replace(old, new)
        if text.count("\n") > MAX_LINES:
            raise self.error(f"the file has more than the limit of {MAX_LINES:,} lines")
        return text

    @property
    def is_binary(self) -> bool:
        """Whether the file is not text. Fixed-width exports may leave a stray NUL in one that is."""
        return self.text.count("\0") > 3

    def lines(self, comment: str = "#") -> list[Line]:
        """The lines that have words. The regular expression `comment` starts a comment, which is dropped."""
        rows = re.sub(f"(?:{comment}).*", "", self.text).split("\n")
        return [Line(self.name, i, words) for i, row in enumerate(rows, 1) if (words := row.split())]

    def has_line(self, pattern: str) -> bool:
        """Whether some line starts with `pattern`, in any letter case."""
        return re.search(rf"^[ \t]*(?:{pattern})", self.text, re.IGNORECASE | re.MULTILINE) is not None


def is_zipped(start: bytes) -> bool:
    """Whether a file that starts with these bytes is compressed with gzip, bzip2 or xz."""
    return start.startswith(tuple(_UNZIPPERS))


def unzipped(name: str, data: bytes, limit: int) -> bytes:
    """The content of a compressed file, which may be `limit` bytes long. Other data is returned as it is."""
    for magic, unzip in _UNZIPPERS.items():
        if data.startswith(magic):
            try:
                with unzip(io.BytesIO(data)) as file:
                    data = file.read(limit + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{name}: the compressed file is cut off or damaged: {error}") from None
            if len(data) > limit:
                raise InputError(f"{name}: the file unzips to more than the limit of {limit >> 20} MB")
            break
    return data


def _decoded(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else in Latin-1.

    Only comments and titles hold anything but ASCII, so Latin-1 serves for every legacy code page.
    """
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    # UTF-16 without a mark shows as a zero in every second byte.
    even, odd = data[:400:2], data[1:400:2]
    for low, high, encoding in ((even, odd, "utf-16-le"), (odd, even, "utf-16-be")):
        if 0 not in low and high.count(0) > 0.8 * len(high):
            return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
