"""OpenMX's syntax, which its inputs and its orbital files share: ``key value`` and ``<block ... block>``."""

from aiida_liberi.formats.text.source import Line, Source


class Keywords:
    """The keys and blocks of one file, looked up in any letter case.

    A key or a block that is given twice is an error, since either may be the one that was meant. With `first_counts`
    the first is taken, as OpenMX takes it: that is for the files of a run that has already been made.
    """

    def __init__(self, source: Source, first_counts: bool = False) -> None:
        self.source = source
        self.lines = source.lines()
        self._first_counts = first_counts
        self._places: dict[str, list[int]] = {}
        for i, line in enumerate(self.lines):
            self._places.setdefault(line.key, []).append(i)

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._places

    def __getitem__(self, key: str) -> Line:
        """The line of a key, which must be there."""
        if key not in self:
            raise self.source.cut_off(f"the key {key}")
        first, *others = (self.lines[i] for i in self._places[key.lower()])
        if self._first_counts:
            return first
        for line in others:
            if [word.lower() for word in line.words[:2]] != [word.lower() for word in first.words[:2]]:
                raise line.error(f"{key} has another value on line {first.number}; keep one")
        return first

    def word(self, key: str, default: str) -> str:
        """The value of a key as it is written, or `default` if the file lacks the key."""
        return self[key].word(1, "a value") if key in self else default

    def real(self, key: str, default: float) -> float:
        """The value of a key as a number, or `default` if the file lacks the key."""
        return self[key].real(1) if key in self else default

    def flag(self, key: str) -> bool:
        """Whether a switch is on. One that the file lacks is off."""
        return key in self and self[key].flag(1)

    def block(self, name: str) -> list[Line]:
        """The lines between ``<name`` and ``name>``."""
        starts, ends = (self._places.get(key.lower(), []) for key in (f"<{name}", f"{name}>"))
        if not starts:
            raise self.source.cut_off(f"the block <{name}")
        if self._first_counts:
            ends = [end for end in ends if end > starts[0]][:1]
        elif len(starts) > 1:
            raise self.lines[starts[1]].error(f"the block <{name} comes a second time; keep one")
        if not ends or ends[-1] < starts[0]:
            raise self.source.cut_off(
                f"{name}>, which closes the block of line {self.lines[starts[0]].number}"
            )
        return self.lines[starts[0] + 1 : ends[-1]]
