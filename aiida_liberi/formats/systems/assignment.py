"""Which basis each species gets."""

import os
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from aiida_liberi.engine.basis import Basis
from aiida_liberi.engine.common.elements import element_of_label
from aiida_liberi.errors import InputError, InputWarning
from aiida_liberi.formats.orbitals import Loader
from aiida_liberi.formats.orbitals.request import Request
from aiida_liberi.formats.structures.structure import Species
from aiida_liberi.formats.text.search import find_file, not_found
from aiida_liberi.formats.text.source import PathLike

BasisChoice = PathLike | Sequence[PathLike] | Mapping[str, Basis | PathLike]
Entry = TypeVar("Entry")


@dataclass(frozen=True)
class LoadedBases:
    """The basis of each species, and the file that it came from, if any."""

    bases: dict[str, Basis]
    sources: dict[str, Path | None]


def assign_bases(
    species: Mapping[str, Species],
    choice: BasisChoice,
    directory: PathLike | None = None,
    folders: Sequence[Path] = (),
    option: str = "--basis",
) -> LoadedBases:
    """A basis for each species.

    A species takes the first of: the entry for its label, the entry for its element, a file without a label
    that is for its element, a name without a label, and the file that the structure names, which is looked
    for in `directory` and `folders`. `option` is the flag that messages suggest.
    """
    if directory is not None:
        if not os.path.isdir(directory := os.path.expanduser(directory)):
            raise InputError(f"{directory}: no such directory")
        folders = (Path(directory), Path(directory) / "PAO", *folders)
    loader = Loader()
    labelled, general = _entries(choice, directory)
    by_element = _by_element(general, loader, {kind.element for kind in species.values()})
    _check_labels(labelled, by_element, species)
    loaded = LoadedBases({}, {})
    for label, kind in species.items():
        entry = _labelled(labelled, label, kind) or by_element.get(kind.element) or by_element.get(None)
        entry = entry or _named_by_structure(label, kind, folders, option)
        if isinstance(entry, Request) and not entry.is_file and kind.element is None:
            raise InputError(
                f"no basis for {label}: {entry.source} needs an element; give {option} {label}=FILE"
            )
        basis = loaded.bases[label] = (
            entry if isinstance(entry, Basis) else loader.load(entry, _element_for(entry, kind, loader))
        )
        loaded.sources[label] = None if isinstance(entry, Basis) else entry.path(kind.element)
        if not kind.ghost and kind.element and basis.element not in (None, kind.element):
            message = (
                f"the species {label} is {kind.element}, but its basis {basis.name} is for {basis.element}"
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    return loaded


def split_label(text: str) -> tuple[str | None, str]:
    """Split ``O=O5.0.pao`` into the species and the rest. Without a species, or for a file's name, it is None."""
    match = re.fullmatch(r"([^=:/]+)=(.*)", text)
    if not match or os.path.isfile(text.partition(":")[0]):
        return None, text
    return match[1].strip(), match[2].strip()


def _element_for(request: Request, kind: Species, loader: Loader) -> str | None:
    """The element to load for a species. None for a file with one basis, which all its species share."""
    return None if request.is_file and len(loader.elements(request)) == 1 else kind.element


def _entries(
    choice: BasisChoice, directory: PathLike | None
) -> tuple[dict[str, Basis | Request], list[Request]]:
    """Parse the user's choice into the entries that name a species, by label, and those that name none."""
    if isinstance(choice, Mapping):
        return {
            str(k): v if isinstance(v, Basis) else Request.parse(v, directory) for k, v in choice.items()
        }, []
    if isinstance(choice, Basis) or not isinstance(choice, Iterable | os.PathLike):
        raise InputError(
            "basis must be a name, a list of texts such as 'O=O5.0.pao:s2p2d1', or a dict by species"
        )
    labelled: dict[str, Basis | Request] = {}
    general = []
    for text in [choice] if isinstance(choice, str | os.PathLike) else choice:
        label, rest = split_label(text) if isinstance(text, str) else (None, text)
        request = Request.parse(rest, directory)
        if label is None:
            general.append(request)
        elif labelled.setdefault(label, request) != request:
            raise InputError(f"{label} is given two bases; keep one")
    return labelled, general


def _by_element(
    requests: list[Request], loader: Loader, in_use: set[str | None]
) -> dict[str | None, Request]:
    """Entries without a label, by the elements of their file. The key None has the entry for all elements.

    A file of one element goes before a file of many, of which only the elements `in_use` count.
    """
    single: dict[str | None, Request] = {}
    many: dict[str | None, Request] = {}
    held = {request: loader.elements(request) if request.is_file else [None] for request in requests}
    for request, elements in sorted(held.items(), key=lambda item: len(item[1]) > 1):
        found = single if len(elements) == 1 else many
        for element in elements if found is single else in_use.intersection(elements).difference(single):
            if found.setdefault(element, request) != request:
                raise InputError(
                    f"both {found[element].source} and {request.source} would serve "
                    f"{element or 'every species'}: put the species in front, as in SPECIES={request.source}"
                )
    return many | single


def _check_labels(
    labelled: Mapping[str, object], by_element: Mapping[str | None, Request], species: Mapping[str, Species]
) -> None:
    """Refuse labels that are neither a species nor an element, and one file for several elements.

    A label that is an element which the structure lacks is harmless.
    """
    for key in labelled:
        if key.lower() not in map(str.lower, species) and element_of_label(key) != key.capitalize():
            raise InputError(f"a basis is given for {key!r}, but the species are {', '.join(species)}")
    others = {kind.element for label, kind in species.items() if not _labelled(labelled, label, kind)}
    others -= {None, *by_element}
    if (request := by_element.get(None)) and request.is_file and len(others) > 1:
        raise InputError(
            f"{request.source} names no element, and would serve {' and '.join(sorted(map(str, others)))}: "
            f"put the species in front, as in {min(map(str, others))}={request.source}"
        )


def _labelled(labelled: Mapping[str, Entry], label: str, kind: Species) -> Entry | None:
    """The entry for the label of a species, or else for its element. Letter case decides only ties."""
    lowered = {key.lower(): entry for key, entry in labelled.items()}
    return labelled.get(label) or lowered.get(label.lower()) or lowered.get((kind.element or "").lower())


def _named_by_structure(label: str, kind: Species, folders: Sequence[Path], option: str) -> Request:
    """Find in `folders` the orbital file that the structure names for a species."""
    if not kind.files:
        raise InputError(
            f"no basis for {label}: give one with {option} {label}=FILE, or {option} gpaw:dzp for all"
        )
    if (path := find_file(kind.files, folders)) is None:
        raise InputError(
            f"no basis for {label}: {not_found(kind.files, folders)}; "
            f"give its directory with --basis-dir, or another basis with {option} {label}=FILE"
        )
    return Request(str(path), True, kind.select)
