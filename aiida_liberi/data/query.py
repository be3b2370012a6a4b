"""Find stored results by their attributes. No HDF5 file is opened."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time
from itertools import islice
from typing import Any

from aiida import orm
from aiida.common import LinkType
from ase.formula import Formula

from aiida_liberi.data.arrays import ContractionData, FactorData
from aiida_liberi.data.attributes import hill_formula, system_digest
from aiida_liberi.data.basis import BasisData
from aiida_liberi.data.integrals import IntegralsData
from aiida_liberi.data.orbitals import OrbitalIntegralsData
from aiida_liberi.data.runs import CUSTOM, HybridData, RunData
from aiida_liberi.dft.functionals import functional_named
from aiida_liberi.engine.common.elements import checked_element
from aiida_liberi.engine.settings import DECLARATIONS, Settings
from aiida_liberi.engine.system import System
from aiida_liberi.errors import InputError
from aiida_liberi.stages.hybrid.options import FUNCTIONALS

# What the integrate stage gives.
RESULTS = {node.KIND: node for node in (IntegralsData, OrbitalIntegralsData, ContractionData, FactorData)}
ANY_RESULT = {**RESULTS, HybridData.KIND: HybridData}
KINDS = {**ANY_RESULT, BasisData.KIND: BasisData, RunData.KIND: RunData}

Filter = dict[str, Any]

_OF_HYBRIDS = ("functional", "gap_ev")
_OF_RESULTS = ("omega", "accuracy", "settings", *_OF_HYBRIDS)
# The filters that a kind of node has nothing for.
_LACKS = {
    **dict.fromkeys(RESULTS, _OF_HYBRIDS),
    RunData.KIND: tuple(name for name in _OF_RESULTS if name != "functional"),
    BasisData.KIND: ("formula", "system", *_OF_RESULTS),
}
_COLUMNS = ("id", "uuid", "node_type", "label", "ctime", "attributes", "repository_metadata")


@dataclass(frozen=True, kw_only=True)
class Query:
    """The stored nodes that pass every filter that is given.

    Parameters
    ----------
    kind
        ``integrals``, ``orbital_integrals``, ``jk``, ``factor``, ``hybrid``, ``basis`` or ``run``. By default,
        all but the last two.
    elements
        One element or several, all of which must be there.
    formula
        The whole composition, in any order: ``"OH2"`` finds water.
    system
        These very atoms, positions and radial tables.
    basis
        Part of the name of a basis or an auxiliary basis, in either case.
    omega
        The screening, in 1/bohr. 0 finds the unscreened 1/r. The kernel is erfc, unless `settings` names another.
    accuracy
        The largest error estimate, and RI error, in hartree. A hybrid's estimate is that of its gap.
    settings
        Settings by name. None finds a cut-off that was left to the tolerance.
    functional
        The hybrid functional: ``hse06``, ``hsesol``, ``pbe0``, or ``custom`` for any other fraction or ω. For the
        kind ``run`` it is the run's own, such as ``lda``.
    gap_ev
        The lowest and the highest gap of a hybrid, in eV.
    group
        A group, or its label, that holds the node or a WorkChain that returned it.
    since, until
        When the node was made, in local time unless a zone is given. A date counts as a whole day.
    partial
        Also find the sets of a few chosen blocks that studies make.
    """

    kind: str | None = None
    elements: str | Sequence[str] = ()
    formula: str | None = None
    system: System | None = None
    basis: str | None = None
    omega: float | None = None
    accuracy: float | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    functional: str | None = None
    gap_ev: tuple[float, float] | None = None
    group: orm.Group | str | None = None
    since: date | str | None = None
    until: date | str | None = None
    partial: bool = False

    def builder(self) -> orm.QueryBuilder:
        """A `QueryBuilder` of the nodes, newest first, to build on. Their tag is ``result``."""
        if self.kind is not None and self.kind not in KINDS:
            raise InputError(f"kind must be one of {', '.join(KINDS)}, not {self.kind!r}")
        if given := [
            name for name in _LACKS.get(self.kind or "", ()) if getattr(self, name) not in (None, {})
        ]:
            noun = f"a result of the kind {self.kind}" if self.kind in RESULTS else f"a {self.kind}"
            raise InputError(f"{noun} has no {given[0].removesuffix('_ev')}: leave that filter out")
        own = self._of_bases() if self.kind == BasisData.KIND else self._of_results()
        filters = [*own, *self._of_any_node()]
        query = orm.QueryBuilder().append(
            self._classes, filters={"and": filters} if filters else {}, tag="result"
        )
        return query.order_by({"result": [{"ctime": "desc"}, {"id": "desc"}]})

    def rows(self, limit: int | None = None, repeats: bool = False) -> list[dict[str, Any]]:
        """The attributes of each node as plain values, with `pk`, `uuid`, `kind`, `label` and `created`.

        The cache answers a repeated run with a copy of the node. Only the newest is listed, unless `repeats`.
        """
        if limit is not None and limit < 0:
            raise InputError(f"the limit must be 0 or more, not {limit}")
        return list(islice(self._rows(repeats), limit))

    def nodes(self, limit: int | None = None, repeats: bool = False) -> list[Any]:
        """The nodes that `rows` lists, in the same order."""
        return [orm.load_node(row["pk"]) for row in self.rows(limit, repeats)]

    @property
    def _classes(self) -> tuple[Any, ...]:
        return tuple(ANY_RESULT.values()) if self.kind is None else (KINDS[self.kind],)

    def _rows(self, repeats: bool) -> Iterator[dict[str, Any]]:
        query, seen = self.builder(), set()
        query.add_projection("result", list(_COLUMNS))
        kinds = {node.class_node_type: kind for kind, node in KINDS.items()}
        for pk, uuid, node_type, label, created, attributes, files in query.all():
            content = json.dumps([files, label], sort_keys=True)  # a file's key is the hash of its bytes
            if repeats or content not in seen:
                seen.add(content)
                own = {"pk": pk, "uuid": str(uuid), "kind": kinds.get(node_type), "label": label}
                yield {**own, "created": created.astimezone().isoformat(timespec="seconds"), **attributes}

    def _of_results(self) -> Iterator[Filter]:
        for element in self._elements:
            yield {"attributes.composition": {"has_key": element}}
        if self.formula is not None:
            yield {"attributes.formula": _hill(self.formula)}
        if self.system is not None:
            yield {"attributes.system_digest": _digest(self.system)}
        if self.basis is not None:
            yield self._naming(self.basis)
        if self.accuracy is not None:
            bound = {"<=": _accuracy(self.accuracy)}
            yield {"attributes.error_estimate": bound}
            yield {"or": [{"attributes": {"!has_key": "ri_error"}}, {"attributes.ri_error": bound}]}
        if self.omega is not None:
            yield _setting("omega", self.omega)
            yield _setting("kernel", self.settings.get("kernel", Settings.kernel))
        yield from (_setting(name, value) for name, value in self.settings.items())
        if self.functional is not None:
            yield (
                _run_functional(self.functional)
                if self.kind == RunData.KIND
                else _functional(self.functional)
            )
        if self.gap_ev is not None:
            lowest, highest = _gaps(self.gap_ev)
            yield {"attributes.gap_ev": {"and": [{">=": lowest}, {"<=": highest}]}}
        if not self.partial:
            yield {"or": [{"attributes": {"!has_key": "partial"}}, {"attributes.partial": False}]}

    def _of_bases(self) -> Iterator[Filter]:
        for element in self._elements:
            yield {"attributes.element": element}
        if self.basis is not None:
            names = orm.QueryBuilder().append(BasisData, project=["id", "attributes.name"]).all()
            yield _among([pk for pk, name in names if self.basis.casefold() in name.casefold()])

    def _of_any_node(self) -> Iterator[Filter]:
        if self.group is not None:
            yield _among(_members(self.group))
        if self.since is not None:
            yield {"ctime": {">=": _moment(self.since, time.min)}}
        if self.until is not None:
            yield {"ctime": {"<=": _moment(self.until, time.max)}}

    @property
    def _elements(self) -> list[str]:
        given = [self.elements] if isinstance(self.elements, str) else self.elements
        return [checked_element(element) for element in given]

    def _naming(self, part: str) -> Filter:
        """A filter for the results that have `part` in the name of a basis.

        SQLite and PostgreSQL share no way to search the texts in a list, so the names are matched here.
        """
        columns = ["id", "attributes.basis_names", "attributes.auxiliary_names"]
        rows = orm.QueryBuilder().append(self._classes, project=columns).all()
        named = ((pk, (*own, *(auxiliary or ()))) for pk, own, auxiliary in rows)
        return _among(
            [pk for pk, names in named if any(part.casefold() in name.casefold() for name in names)]
        )


def find_integrals(
    system: System,
    tolerance: float = 1e-6,
    omega: float | None = None,
    *,
    kernel: str = "erfc",
    derivatives: bool = False,
) -> IntegralsData | None:
    """The newest whole set of this system whose tolerance and error estimate are both within `tolerance`."""
    wanted = Settings(tolerance=tolerance, omega=omega, kernel=kernel)
    query = Query(
        kind="integrals",
        system=system,
        omega=wanted.omega or 0.0,
        accuracy=wanted.tolerance,
        settings={"kernel": wanted.kernel},
    )
    for row in query.rows():
        if row["tolerance"] <= _as_stored(tolerance) and (row["derivatives"] or not derivatives):
            return orm.load_node(row["pk"])  # type: ignore[return-value]
    return None


def _as_stored(value: float) -> float:
    """A number as a node stores it: with 14 digits.

    It must be a float, too, or SQLite would truncate the attribute that it is compared with.
    """
    return float(f"{value:.14g}")


def _setting(name: str, value: Any) -> Filter:
    """A filter for the results with this value of a setting. None means that the setting was not given."""
    if name == "kernel":  # a node that names none was stored when erfc was the only one
        named: Filter = {"attributes.settings.kernel": DECLARATIONS[name].checked(name, value)}
        return {"or": [named, {"attributes.settings": {"!has_key": name}}]} if value == "erfc" else named
    checked = getattr(Settings.from_dict({name: value}), name)
    if checked is None:
        return {"attributes.settings": {"!has_key": name}}
    return {f"attributes.settings.{name}": _as_stored(checked) if isinstance(checked, float) else checked}


def _accuracy(value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < float("inf"):
        raise InputError(f"the accuracy must be a positive number of hartree, not {value!r}")
    return _as_stored(value)


def _functional(name: str) -> Filter:
    known = (*FUNCTIONALS, CUSTOM)
    if str(name).lower() not in known:
        raise InputError(f"the functional must be one of {', '.join(known)}, not {name!r}")
    return {"attributes.functional": name.lower()}


def _run_functional(text: str) -> Filter:
    """The runs of earlier releases do not have the attribute, and are all PBE."""
    name = functional_named(text)
    named = {"attributes.functional": name}
    return {"or": [named, {"attributes": {"!has_key": "functional"}}]} if name == "pbe" else named


def _gaps(span: Any) -> tuple[float, float]:
    try:
        lowest, highest = map(float, span)
    except (TypeError, ValueError):
        lowest = highest = float("nan")
    if not lowest <= highest:
        raise InputError(f"the gap needs its lowest and then its highest value in eV, not {span!r}")
    return _as_stored(max(lowest, -1.0)), _as_stored(min(highest, 1e9))  # JSON has no infinity


def _digest(system: System) -> str:
    if not isinstance(system, System):
        raise InputError(f"system must be a System, not {type(system).__name__}")
    return system_digest(system)


def _hill(formula: str) -> str:
    try:
        composition = Formula(formula, strict=True).count()
    except (ValueError, IndexError, TypeError, AssertionError):
        composition = {}
    if not composition:
        raise InputError(f"{formula!r} is not a formula, such as H2O or Ga2As2")
    return hill_formula(composition)


def _among(pks: Sequence[int]) -> Filter:
    return {"id": {"in": list(pks) or [-1]}}


def _members(group: orm.Group | str) -> list[int]:
    """The numbers of the nodes in a group, and of the results that its WorkChains returned."""
    wanted = {"id": group.pk} if isinstance(group, orm.Group) else {"label": str(group)}

    def members(**options: Any) -> orm.QueryBuilder:
        query = orm.QueryBuilder().append(orm.Group, filters=wanted, tag="group")
        return query.append(orm.Node, with_group="group", tag="member", **options)

    if not orm.QueryBuilder().append(orm.Group, filters=wanted).count():
        raise InputError(f"there is no group {str(group)!r}: see `verdi group list`")
    returned = members().append(
        orm.Data, with_incoming="member", edge_filters={"type": LinkType.RETURN.value}, project="id"
    )
    return [*members(project="id").all(flat=True), *returned.all(flat=True)]


def _moment(given: date | str, of_day: time) -> datetime:
    """A date or a time as a `datetime` with a zone. A date alone gets the time `of_day`."""
    try:
        if isinstance(given, str):
            given = (date if len(given) <= len("2000-01-01") else datetime).fromisoformat(given)
        return (given if isinstance(given, datetime) else datetime.combine(given, of_day)).astimezone()
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{given!r} is not a date, such as 2026-03-31 or 2026-03-31T14:00") from None
