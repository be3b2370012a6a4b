"""Queries, from Python and from the commands. The last test runs all the others again, on PostgreSQL."""

import json
import subprocess
import sys
from datetime import date, datetime, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest
from aiida import orm

import aiida_liberi as liberi
from aiida_liberi.data import BasisData, IntegralsData, Query, find_integrals
from aiida_liberi.workflows import find_or_compute
from tests.jobs import DENSITY, TWIN, exact
from tests.libcint import Twin
from tests.studies import HOSTILE, renamed, stored

ROOT = Path(__file__).parents[2]
GROUP = "the 'query' tests, 100%"
S = liberi.Shell.gaussian(0, 0.8)
WHOLE = {"water", "screened", "rough", "lithium", "chain", "jk", "factor"}


def diatomic(first, second, distance=2.0, cell=None, name="one s"):
    bases = {element: liberi.Basis([S], name, element) for element in (first, second)}
    return liberi.System([first, second], [[0, 0, 0], [0, 0, distance]], bases, cell=cell)


@pytest.fixture(scope="module")
def nodes(profile):
    water = renamed(TWIN.system, "Small-Set")
    auxiliary = {
        element: liberi.Basis([liberi.Shell.gaussian(0, 1.6)], "fitting", element) for element in ("Li", "F")
    }
    made = {
        "water": stored(water),
        "screened": stored(water, omega=1 / 3, tolerance=1e-4, centers="C1", split_cores=False),
        "rough": stored(water, lmax_gl=0),
        "lithium": stored(diatomic("Li", "H", name=HOSTILE + "\x1b[2J"), derivatives=True, tolerance=1e-8),
        "chain": stored(diatomic("Li", "F", cell=[[0, 0, 4.0]]), omega=1, tolerance=1e-4),
        "jk": stored(water, density=DENSITY, tolerance=1e-4),
        "factor": stored(diatomic("Li", "F"), auxiliary=auxiliary),
        "partial": stored(water, blocks=[[0, 0, 1, 2]], tolerance=1e-8),
        "basis": BasisData(auxiliary["F"]).store(),
    }
    orm.Group(GROUP).store().add_nodes(list(made.values()))
    return made


def names(nodes, rows):
    return {name for name, node in nodes.items() if node.uuid in {row["uuid"] for row in rows}}


def jobs_so_far():
    return orm.QueryBuilder().append(orm.CalcJobNode).count()


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({}, WHOLE),
        ({"partial": True}, WHOLE | {"partial"}),
        ({"kind": "jk"}, {"jk"}),
        ({"elements": "li"}, {"lithium", "chain", "factor"}),
        ({"elements": ["H", "Li"]}, {"lithium"}),
        ({"elements": "He"}, set()),
        ({"formula": "OH2"}, {"water", "screened", "rough", "jk"}),
        ({"formula": "LiF"}, {"chain", "factor"}),
        ({"basis": "small-s"}, {"water", "screened", "rough", "jk"}),
        ({"basis": "fitting"}, {"factor"}),
        ({"basis": HOSTILE}, {"lithium"}),
        ({"basis": "%"}, set()),
        ({"omega": 1 / 3}, {"screened"}),
        ({"omega": 1}, {"chain"}),
        ({"omega": 0}, WHOLE - {"screened", "chain"}),
        ({"accuracy": 1e-6}, {"water", "lithium"}),
        ({"accuracy": 1e-8}, {"lithium"}),
        ({"accuracy": 10}, WHOLE),
        ({"settings": {"centers": "C1"}}, {"screened"}),
        ({"settings": {"split_cores": False}}, {"screened"}),
        ({"settings": {"lmax_gl": 0}}, {"rough"}),
        ({"settings": {"lmax_gl": None, "tolerance": 1e-6}}, {"water", "factor"}),
        ({"system": TWIN.system, "kind": "integrals"}, {"water", "screened", "rough"}),
        ({"system": diatomic("Li", "H", 2.000001)}, set()),
        ({"kind": "basis", "elements": "F", "basis": "FIT"}, {"basis"}),
        ({"kind": "basis", "elements": "Li"}, set()),
    ],
)
def test_each_filter_finds_just_its_nodes(nodes, filters, expected):
    assert names(nodes, Query(group=GROUP, **filters).rows()) == expected


def test_dates_count_as_whole_days_and_times_as_they_are(nodes):
    made = nodes["rough"].ctime
    day = made.astimezone().date()
    assert "rough" in names(nodes, Query(since=day, until=day.isoformat()).rows())
    assert "rough" not in names(nodes, Query(since=day + timedelta(days=1)).rows())
    assert not Query(until=date(2020, 1, 1)).rows()
    assert names(nodes, Query(until=made).rows()) == {"water", "screened", "rough"}
    local = made.astimezone().replace(tzinfo=None).isoformat()
    assert names(nodes, Query(since=local).rows()) == WHOLE - {"water", "screened"}


def test_the_builder_is_a_query_builder_with_the_newest_first(nodes):
    query = Query(group=GROUP, kind="integrals", elements="O").builder()
    assert [node.uuid for node in query.all(flat=True)] == [
        nodes[n].uuid for n in ("rough", "screened", "water")
    ]
    assert [node.uuid for node in Query(group=GROUP).nodes(limit=1)] == [nodes["factor"].uuid]


def test_the_caches_copies_are_listed_once(nodes):
    system = diatomic("Be", "Be")
    copy = stored(system).clone().store()
    assert [row["pk"] for row in Query(system=system).rows()] == [copy.pk]
    assert len(Query(system=system).rows(repeats=True)) == 2


def test_listing_opens_no_file(nodes, invoke, monkeypatch):
    monkeypatch.setattr(h5py, "File", None)
    monkeypatch.setattr(IntegralsData, "open_hdf5", None)
    rows = json.loads(invoke("list", "--group", GROUP, "--basis", "s", "--json").stdout)
    assert names(nodes, rows) == WHOLE
    assert datetime.fromisoformat(rows[0]["created"]).tzinfo is not None


def test_list_takes_every_filter_and_keeps_names_as_text(nodes, invoke):
    words = "--element O --formula H2O --omega 0 --accuracy 1e-5 --setting lmax-gl=auto --since 2020-01-01"
    rows = json.loads(
        invoke("list", "-g", GROUP, *words.split(), "--kind", "integrals", "--all", "--json").stdout
    )
    assert names(nodes, rows) == {"water", "partial"}
    header, line = invoke("list", "-g", GROUP, "--formula", "LiH").stdout.splitlines()
    assert (header.split()[0], line.split()[0]) == ("PK", str(nodes["lithium"].pk))
    assert HOSTILE + r"\x1b[2J" in line
    assert "fitting" in invoke("list", "-g", GROUP, "--kind", "basis").stdout
    assert "Nothing" in invoke("list", "--element", "U").stderr


def read(invoke, node, *words):
    return json.loads(invoke("show", node.uuid, *words, "--json").stdout)


def test_show_reads_by_index_and_by_label_what_libcint_gives(nodes, invoke):
    labels = ["O1:2px", "H1:1s", "O1:3dxy", "H2:2pz"]
    wanted = ["--integral", *labels, "--integral", 4, "1 H s1", 5, 16]
    rows = read(invoke, nodes["water"], *wanted)
    assert [(row["indices"], row["labels"]) for row in rows] == [([4, 10, 5, 16], labels)] * 2
    index = [TWIN.mol.search_ao_label(name)[0] for name in ("0 O 2px", "1 H 1s", "0 O 3dxy", "2 H 2pz")]
    expected = TWIN.mol.intor("int2e")[tuple(index)]
    assert abs(expected) > 1e-3
    assert rows[0]["value"] == pytest.approx(expected, abs=1e-6)
    assert read(invoke, nodes["water"], "--labels")[:3] == ["O1:1s", "O1:2s", "O1:2py"]


def test_show_reads_a_block_and_the_largest(nodes, invoke):
    rows = read(invoke, nodes["water"], "--block", "H2", 0, "H1", "H1")
    np.testing.assert_allclose(
        [row["value"] for row in rows], exact()[14:, :10, 10:14, 10:14].ravel(), atol=1e-6
    )
    largest = read(invoke, nodes["water"], "--largest", 3)
    assert largest[0]["value"] == pytest.approx(exact().max(), abs=1e-6)
    for row in [*rows[::37], *largest]:
        assert row["value"] == pytest.approx(exact()[tuple(row["indices"])], abs=1e-6)


def test_show_reads_across_the_cells_of_a_crystal(nodes, invoke):
    pair = Twin(["H", "H"], [[0, 0, 0], [0, 0, -2.0]], {"H": [[0, [0.8, 1]]]})
    (row,) = read(invoke, nodes["chain"], "--integral", 0, 0, 1, 1, "--cells", 0, 0, 0, -1, 0, 0, -1, 0, 0)
    assert row["value"] == pytest.approx(pair.integrals(omega=1)[0, 0, 1, 1], abs=1e-4)
    assert row["cells"] == [[0, 0, 0], [-1, 0, 0], [-1, 0, 0]]


@pytest.mark.parametrize("name", ["water", "chain", "jk", "factor", "basis"])
def test_show_describes_every_kind(nodes, invoke, name):
    assert nodes[name].uuid in invoke("show", nodes[name].pk).stdout
    assert read(invoke, nodes[name])["functions"] == nodes[name].base.attributes.get("functions")


def test_export_writes_integrals_and_matrices(nodes, invoke, tmp_path):
    invoke("export", nodes["water"].pk, "-o", tmp_path / "eri.npy", "--convention", "pyscf", "--packed")
    np.testing.assert_allclose(np.load(tmp_path / "eri.npy"), TWIN.mol.intor("int2e", aosym="s8"), atol=1e-6)
    invoke("export", nodes["jk"].pk, "-o", tmp_path / "jk.npz")
    expected = np.einsum("ijkl,jk", exact(), DENSITY)
    np.testing.assert_allclose(np.load(tmp_path / "jk.npz")["K"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("list --element Xx", "chemical symbol"),
        ("list --formula h2o", "not a formula"),
        ("list --formula (", "not a formula"),
        ("list --group none", "there is no group 'none'"),
        ("list --since yesterday", "not a date"),
        ("list --accuracy nan", "positive number"),
        ("list --omega -1", "omega must be"),
        ("list --setting lmaxgl=4", "did you mean 'lmax_gl'"),
        ("list --setting ngl", "as in centers=C2"),
        ("list --kind basis --omega 0", "a basis has no omega"),
        ("show 987654321", "there is no node"),
        ("show {water} --integral 0 0 0 18", "from 0 to 17"),
        ("show {water} --integral 0 0 0 -1", "from 0 to 17"),
        ("show {water} --integral 0 0 0 O1:2pq", "there are O1:2p"),
        ("show {water} --block O1 O1 O1 O2", "there is no atom 'O2'"),
        ("show {water} --integral 0 0 0 0 --cells 1 0 0 0 0 0 0 0 0", "not periodic"),
        ("show {jk} --largest 1", "holds no integrals"),
        ("show {partial} --integral 0 0 0 0", "was not computed"),
        ("show {partial} --largest 1", "partial set"),
        ("export {partial} -o a.npy", "partial set"),
        ("export {water}", "name the file"),
        ("export {water} --derivatives-output a.npy", "holds no derivatives"),
        ("export {basis} -o a.npy", "is a basis"),
    ],
)
def test_bad_requests_get_one_clear_line(nodes, invoke, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    result = invoke(*words.format(**{name: node.pk for name, node in nodes.items()}).split())
    assert (result.exit_code, result.stdout) == (1, "")
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_only_a_whole_set_that_is_accurate_enough_is_found(nodes):
    system = diatomic("B", "N")
    stored(system, blocks=[[0, 0, 0, 0]], tolerance=1e-8), stored(system, tolerance=1e-8, ngl=4)
    stored(system, tolerance=1e-8, omega=0.2), stored(system, tolerance=1e-5)
    assert find_integrals(system) is None
    good = stored(system, tolerance=1e-7)
    assert find_integrals(diatomic("B", "N", name="the same tables")).uuid == good.uuid
    assert find_integrals(system, 1e-8) is None
    assert find_integrals(system, derivatives=True) is None
    assert find_integrals(system, omega=0.2).base.attributes.get("omega") == 0.2


def test_find_or_compute_launches_only_when_there_is_none(nodes, invoke):
    system, before = diatomic("C", "O"), jobs_so_far()
    first = find_or_compute(system)
    assert first.get_value(0, 0, 0, 0) == pytest.approx(2 * np.sqrt(0.8 / np.pi), abs=1e-6)
    assert find_or_compute(system, 1e-5).uuid == first.uuid
    assert jobs_so_far() == before + 3
    run = first.creator.caller.caller
    orm.Group("of a run").store().add_nodes(run)
    assert [row["pk"] for row in Query(group="of a run").rows()] == [first.pk]
    assert read(invoke, run)["pk"] == first.pk


def test_an_archive_gives_the_same_numbers_and_answers_in_a_fresh_profile(nodes, invoke, shell, tmp_path):
    def verdi(*words):
        return shell("verdi", *words, home=tmp_path).stdout

    shell("verdi", "archive", "create", "--groups", orm.load_group(GROUP).uuid, "--", tmp_path / "sets.aiida")
    verdi("presto", "--no-broker")
    verdi("archive", "import", tmp_path / "sets.aiida")
    filters = ["--group", GROUP, "--element", "O", "--accuracy", "1e-6", "--json"]
    (theirs,) = json.loads(verdi("data", "liberi", "list", *filters))
    (ours,) = json.loads(invoke("list", *filters).stdout)
    assert {**theirs, "pk": None} == {**ours, "pk": None}
    verdi("data", "liberi", "export", theirs["pk"], "--output", tmp_path / "eri.npy")
    np.testing.assert_array_equal(np.load(tmp_path / "eri.npy"), nodes["water"].get_array())


@pytest.mark.system
def test_all_of_this_holds_on_postgresql():
    if not list(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        pytest.skip("needs Debian's postgresql")
    words = [
        "-m",
        "pytest",
        "-p",
        "tests.on_postgres",
        "-p",
        "no:cacheprovider",
        "-m",
        "not system",
        __file__,
    ]
    command = [ROOT / ".ci" / "postgres", sys.executable, *words]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "storage: core.psql_dos" in result.stdout
