"""Cut a file of Gaussian bases into one section for each basis of each element.

The parsers of basis-set-exchange want one tidy basis for each element. Real files hold several, with
headings, comments and core potentials among them, on which those parsers fail or, worse, skip shells. So
each function here finds the sections of one format, and restates the chosen one in the form that they take.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from aiida_liberi.engine.common.elements import element_of_label, element_of_number
from aiida_liberi.formats.orbitals.gaussian.section import (
    Section,
    check_count,
    element_of,
    letters_of,
    matches,
    numbers_of,
    shells_of,
    text_of,
)
from aiida_liberi.formats.orbitals.listing import element_named
from aiida_liberi.formats.text.source import Line, Source, number, quoted

SHELL = r"(?:[spdfghijklmn]|spd?)"
_CRYSTAL_ECP = 200  # CRYSTAL adds this to the atomic number of a valence basis


def nwchem(source: Source) -> Iterator[Section]:
    """Shells headed like ``H S``, in ``BASIS ... END`` blocks or, as in PySCF's files, bare."""
    block: dict[str, Section] = {}
    name, current, opened, skipping = "", None, False, False
    for line in source.lines("[#!]"):
        if line.key in ("basis", "ecp", "so", "end", "geometry"):
            yield from block.values()
            title = re.match(r'\S+ "([^"]*)"', text_of(line))
            block, name, current = {}, title[1] if title else "ao basis", None
            opened, skipping = line.key == "basis", line.key not in ("basis", "end")
        elif skipping or (current is None and not opened and not matches(rf"\S+ {SHELL}", line)):
            continue
        elif matches(r"\S+ nelec \d+", line):
            skipping = True
        elif matches(r"\S+ library .*", line):
            raise line.error("the line names a set of NWChem's library: give that name as the basis")
        elif matches(rf"[a-z]\S* {SHELL}", line):
            # A tag that is no element, such as bq, keeps its shells to itself.
            tag = tuple(filter(None, (name, line.key * (element_named(line.key) is None))))
            current = block.setdefault(
                line.key, Section(line, element_of_label(line.key) or "", _nwchem, tag)
            )
            current.lines.append(line)
        elif current is None:
            raise line.error(
                f"expected the heading of a shell, such as 'H S', but found {quoted(text_of(line))}"
            )
        else:
            current.lines.append(line)
    yield from (replace(section, closed=not opened) for section in block.values())


def _nwchem(section: Section) -> tuple[str, list[str]]:
    text = ["BASIS SPHERICAL"]
    for heading, rows in shells_of(section, rf"[a-z]\S* {SHELL}"):
        text += [f"{section.element} {letters_of(heading.words[1], rows[0], 1)}", *map(numbers_of, rows)]
    return "nwchem", [*text, "END"]


def gaussian94(source: Source) -> Iterator[Section]:
    """Sections from ``H 0`` to ``****``, as Gaussian, Psi4 and Q-Chem have them."""
    lines, current = source.lines("[#!]"), list[Section]()
    for line, after in zip(lines, [*lines[1:], None], strict=True):
        if matches(r"\*{4,}|\+{4}", line):
            yield from current
            current = []
        elif current:
            current[0].lines.append(line)
        elif after and matches(r"(-?[a-z]{1,2} )*-?[a-z]{1,2}( 0)?", line):
            # A core potential starts like a basis, but goes on with its name, its highest l and its electrons.
            is_potential = matches(rf"(?!{SHELL} )\S+ \d+ \d+", after)
            if is_potential or not (line.words[-1] == "0" or matches(rf"{SHELL} \d+ \S+.*", after)):
                continue
            shared: list[Line] = []
            elements = filter(None, (element_named(word.lstrip("-")) for word in line.words))
            current = [Section(line, element, _gaussian94, lines=shared) for element in elements]
    yield from (replace(section, closed=False) for section in current)


def _gaussian94(section: Section) -> tuple[str, list[str]]:
    text = [f"{section.element} 0"]
    for heading, rows in shells_of(section, rf"({SHELL}|l=\d+) \d+( .*)?"):
        check_count(heading, 1, rows)
        scale = heading.real(2, "a scale factor") if len(heading.words) > 2 else 1.0
        text += [
            f"{letters_of(heading.key, rows[0], 1)} {len(rows)} {scale or 1.0:.16e}",
            *map(numbers_of, rows),
        ]
    return "gaussian94", [*text, "****"]


def gamess(source: Source) -> Iterator[Section]:
    """An element's name, or ORCA's ``NewGTO H``, and then shells headed like ``S 3`` with numbered rows."""
    lines, current = source.lines("[#!]"), None
    found, opened = [], False
    for line, after in zip(lines, [*lines[1:], None], strict=True):
        word = line.words[-1] if re.fullmatch(r"new\w*gto", line.key) else line.words[0]
        is_shell = matches(rf"{SHELL} \d+", line)
        element = element_of(word) if line.key[0].isalpha() else None
        if element and not is_shell and after and matches(rf"{SHELL} \d+", after):
            found.append(current := Section(line, element, _gamess))
        elif line.key.startswith(("$", "end", "stop", "newecp")):
            current, opened = None, line.key == "$data"
        elif current:
            current.lines.append(line)
    if current and opened:
        current.closed = False
    return iter(found)


def _gamess(section: Section) -> tuple[str, list[str]]:
    text = ["BASIS SPHERICAL"]
    for heading, rows in shells_of(section, rf"{SHELL} \d+"):
        check_count(heading, 1, rows)
        letters = letters_of(heading.key, rows[0], 2)
        if len(rows[0].words) != 2 + len(letters):
            raise rows[0].error(f"expected a row's number, its exponent and {len(letters)} coefficients")
        text += [f"{section.element} {letters}", *(numbers_of(row, 1) for row in rows)]
    return "nwchem", [*text, "END"]


def turbomole(source: Source) -> Iterator[Section]:
    """Under ``$basis`` or its kin: ``*``, lines such as ``h def2-SVP``, ``*``, and shells headed like ``3 s``."""
    current, reading = None, False
    for line in source.lines("#"):
        if line.key[0] == "$" or (line.key == "*" and current and current.lines):
            yield from [current] if current else []
            current = None
            reading = bool(re.fullmatch(r"\$\w*bas(is)?", line.key)) if line.key[0] == "$" else reading
        elif not reading or line.key == "*":
            continue
        elif (element := element_named(line.key)) and not (current and current.lines):
            current = current or Section(line, element, _turbomole)
            current.names += (" ".join(line.words[1:]),)
        elif current:
            current.lines.append(line)
    yield from [replace(current, closed=False)] if current else []


def _turbomole(section: Section) -> tuple[str, list[str]]:
    text = ["$basis", "*", f"{section.element} basis", "*"]
    for heading, rows in shells_of(section, r"\d+ [a-z]"):
        check_count(heading, 0, rows)
        numbered = len(rows[0].words) == 3 and rows[0].key == "1"
        text += [text_of(heading).lower(), *(numbers_of(row, numbered) for row in rows)]
    return "turbomole", [*text, "*", "$end"]


def cp2k(source: Source) -> Iterator[Section]:
    """A line with the element and the names of the basis, the number of sets, and the sets."""
    lines, current = source.lines("[#!]"), None
    for line, after in zip(lines, [*lines[1:], None], strict=True):
        if line.key[0].isalpha() or line.key[0] == "&":
            yield from [current] if current else []
            element = element_named(line.key) if after and matches(r"\d+", after) else None
            current = Section(line, element, _cp2k, tuple(line.words[1:])) if element else None
        elif current:
            current.lines.append(line)
    yield from [current] if current else []


def _cp2k(section: Section) -> tuple[str, list[str]]:
    """As in CP2K, whatever follows the numbers that a line needs is ignored."""
    count, *rest = section.lines
    sets = count.whole(0, "the number of sets", 1)
    text = [f"{section.element} basis", str(sets)]
    for _ in range(sets):
        if not rest:
            raise count.error(f"the basis declares {sets} sets, but has fewer; the file may be cut off")
        heading = rest[0]
        low = heading.whole(1, "lmin", high=20)
        high, size = heading.whole(2, "lmax", low, 20), heading.whole(3, "the number of exponents", 1)
        shells = [heading.whole(4 + i, "a number of shells", high=1000) for i in range(high - low + 1)]
        rows, rest = rest[1 : 1 + size], rest[1 + size :]
        check_count(heading, 3, rows)
        text.append(" ".join(map(str, [1, low, high, size, *shells])))
        text += [numbers_of(row, 0, 1 + sum(shells)) for row in rows]
    if rest:
        raise rest[0].error(f"the basis declares {sets} sets, but goes on after them")
    return "cp2k", text


def molpro(source: Source) -> Iterator[Section]:
    """Cards such as ``s, H, 2.0, 0.4`` with the exponents, each followed by cards ``c, 1.2, 0.3, 0.8``."""
    found: dict[str, Section] = {}
    current = None
    for line in source.lines("[!#]"):
        for card in re.split("[;{}]", text_of(line)):
            if not (words := card.replace(",", " ").split()):
                continue
            card_line = Line(line.file, line.number, words)
            if matches(r"[spdfghik]+ [a-z]{1,2} .*", card_line) and (element := element_named(words[1])):
                current = found.setdefault(element, Section(card_line, element, _molpro))
            elif words[0].lower() != "c" and (number(words[0]) is None or current is None):
                current = None
            if current:
                current.lines.append(card_line)
    closed = source.text.count("{") <= source.text.count("}")
    return (replace(section, closed=closed) for section in found.values())


def _molpro(section: Section) -> tuple[str, list[str]]:
    cards: list[Line] = []
    for line in section.lines:  # A line that starts with a number continues its card.
        if number(line.key) is None:
            cards.append(line)
        else:
            cards[-1] = replace(cards[-1], words=cards[-1].words + line.words)
    text = []
    for heading, rows in shells_of(replace(section, lines=cards), r"[spdfghik] .*", tabular=False):
        size, used = len(heading.words) - 2, set[int]()
        text.append(f"{heading.key}, {section.element}, {numbers_of(heading, 2).replace(' ', ', ')}")
        for row in rows:
            span = re.fullmatch(r"(\d+)\.(\d+)", row.word(1, "a range such as 1.3"))
            primitives = range(int(span[1]), int(span[2]) + 1) if span and row.key == "c" else range(0)
            if (
                not primitives
                or primitives[0] < 1
                or primitives[-1] > size
                or len(primitives) != len(row.words) - 2
            ):
                raise row.error(
                    f"expected c, a range within 1.{size}, and a coefficient for each primitive in it"
                )
            text.append(f"c, {row.words[1]}, {numbers_of(row, 2).replace(' ', ', ')}")
            used.update(primitives)
        if rows and len(used) < size:
            raise heading.error("some primitives are in no contraction: give each a card such as c, 4.4, 1.0")
        text += [] if rows else [f"c, {i}.{i}, 1.0" for i in range(1, size + 1)]
    return "molpro", ["basis={", *text, "}"]


def molcas(source: Source) -> Iterator[Section]:
    """A file of Molcas's library, whose sections start like ``/H.ANO-S.Pierloot.7s3p.4s3p.``."""
    return _unchanged(source, "molcas", r"/(?P<element>[a-z]+)\.(?P<name>(ECP\.)?[^.]+)\..*")


def cfour(source: Source) -> Iterator[Section]:
    """A GENBAS file, whose sections start like ``H:PVDZ``. Those with ``NCORE`` are core potentials."""
    sections = _unchanged(source, "genbas", r"(?P<element>[a-z]{1,2}):(?P<name>\S+)")
    return (s for s in sections if not any(matches(r"ncore\b.*", line) for line in s.lines))


def dalton(source: Source) -> Iterator[Section]:
    """A file of Dalton's library, whose sections start with ``a`` and the atomic number."""
    return _unchanged(source, "dalton", r"a (?P<element>\d+)")


def demon2k(source: Source) -> Iterator[Section]:
    """Sections that start like ``O-HYDROGEN H (DZVP)``."""
    return _unchanged(source, "demon2k", r"O-(?P<element>[a-z]+) [^(]*\((?P<name>.+)\)", "END")


def _unchanged(source: Source, format: str, head: str, *ending: str) -> Iterator[Section]:
    """Sections that the parser of `format` takes as they stand, followed by the lines of `ending`.

    `head` matches a section's first line, with the groups ``element`` and perhaps ``name``.
    """

    def restate(section: Section) -> tuple[str, list[str]]:
        first, *rest = map(text_of, section.lines)
        # The parser for deMon2k takes only some names in its brackets.
        return format, [re.sub(r"\(.+\)$", "(basis)", first), *rest, *ending]

    found = []
    for place, text in enumerate(source.text.split("\n"), 1):
        line = Line(source.name, place, text.split())
        if matches("ecp|end", line):
            break
        if match := re.fullmatch(head, text_of(line), re.IGNORECASE):
            names = tuple(filter(None, [match.groupdict().get("name")]))
            found.append(Section(line, element_of(match["element"]) or "", restate, names))
        if found:
            found[-1].lines.append(line)
    return iter(found)


def crystal(source: Source) -> Iterator[Section]:
    """A line with the atomic number and the number of shells, and shells headed like ``0 2 3 0.0 1.0``."""
    current = None
    for line in source.lines("[#!]"):
        if matches(r"\d{1,3} \d+", line):
            yield from [current] if current else []
            element = element_of_number(int(line.key) % 100) if line.words[1] != "0" else None
            current = Section(line, element, _crystal) if element else None
        elif current:
            current.lines.append(line)
    yield from [current] if current else []


def _crystal(section: Section) -> tuple[str, list[str]]:
    heading = r"[012] \d \d+ \S+ \S+"
    start = next((i for i, line in enumerate(section.lines) if matches(heading, line)), 0)
    valence = int(section.head.key) > _CRYSTAL_ECP  # then the core potential comes first
    shells = list(shells_of(replace(section, lines=section.lines[start * valence :]), heading))
    if len(shells) != int(section.head.words[1]):
        raise section.head.error(
            f"the basis has {len(shells)} shells, not this many; the file may be cut off"
        )
    text = [f"{int(section.head.key) % 100} {len(shells)}"]
    for head, rows in shells:
        check_count(head, 2, rows)
        text += [f"0 {head.words[1]} {len(rows)} 0 {head.real(4) or 1.0:.16e}", *map(numbers_of, rows)]
    return "crystal", [*text, "99 0"]


def valence_marks(section: Section) -> tuple[bool, int]:
    """Whether a section itself marks its basis as one for a pseudopotential, and the core's electrons or 0.

    CP2K does so by names such as ``DZVP-GTH-q4``, and CRYSTAL by the atomic number.
    """
    if section.restate is _nwchem:  # its library names a whole family, hydrogen too, after the potential
        return False, 0
    if section.restate is not _crystal:
        return any(re.search(r"(?i)gth|ecp|-q\d+$|-pp\b", name) for name in section.names), 0
    z = int(section.head.key)
    has_potential = z > _CRYSTAL_ECP and section.lines[0].key == "input"
    return z > _CRYSTAL_ECP, z % 100 - round(section.lines[1].real(0)) if has_potential else 0
