"""Files as people save them give the clean file's result, and damaged ones give our own error."""

import bz2
import contextlib
import gzip
import lzma
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aiida_liberi import Basis, InputError, Shell, load_basis
from aiida_liberi.formats.structures import read_structure
from aiida_liberi.formats.systems.loading import read_system
from aiida_liberi.formats.text import source as text
from aiida_liberi.formats.text.source import Source, table
from tests.formats.samples import ORBITALS, STRUCTURES, ion_nc, save

SAMPLES = {**ORBITALS, **STRUCTURES}
HABITS = {
    "crlf": lambda s: s.replace("\n", "\r\n"),
    "cr": lambda s: s.replace("\n", "\r"),
    "bom": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "tabs": lambda s: s.replace(" ", "\t"),
    "blank lines": lambda s: s.replace("\n", "\n \n"),
    "no last newline": str.rstrip,
    "upper case": str.upper,
    "lower case": str.lower,
    "fortran": lambda s: re.sub(r"(?<=\d)e(?=[+-]\d\d)", "D", s),
    "web page": lambda s: s.replace(" -", "\xa0\u2212"),
    "bzip2": lambda s: bz2.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode(), preset=0),
}


def content_of(path):
    if path.name in ORBITALS:
        return load_basis(path).digest
    structure = read_structure(path)
    elements = [structure.species[symbol].element for symbol in structure.symbols]
    return elements, structure.positions.tolist(), np.array(structure.cell).tolist()


@pytest.mark.parametrize("name", SAMPLES)
def test_habits_of_saving_do_not_change_the_result(tmp_path, name):
    clean = content_of(save(tmp_path, name, SAMPLES[name]))
    for habit, change in HABITS.items():
        path = save(tmp_path / f"résumé {habit} (1)", name, change(SAMPLES[name]))
        assert content_of(path) == clean, habit


@pytest.mark.parametrize("name", SAMPLES)
def test_comments_may_be_in_latin_1(tmp_path, name):
    comment = "Ångström \x85 5 µm"
    if name.endswith((".xml", ".basis")):
        changed = f'<?xml version="1.0" encoding="ISO-8859-1"?>\n<!-- {comment} -->\n{SAMPLES[name]}'
    elif name in ("water.xyz", "POSCAR"):
        changed = SAMPLES[name].replace("water", comment)
    else:
        changed = SAMPLES[name].replace("\n", f" # {comment}\n", 1)
    clean = content_of(save(tmp_path, name, SAMPLES[name]))
    assert content_of(save(tmp_path, name, changed.encode("latin-1"))) == clean


def test_only_numbers_are_numbers():
    good = {"1.5D-3": 1.5e-3, "-.5": -0.5, "2.": 2, "0.25-100": 0.25e-100, "+1q2": 100}
    assert {word: text.number(word) for word in good} == good
    assert {text.number(word) for word in ("1_0", "nan", "inf", "1e999", "1e", "1,5", "1-2", "", "٣")} == {
        None
    }


def test_files_past_the_limits_are_refused(tmp_path):
    with open(tmp_path / "large.pao", "wb") as file:
        file.truncate(2**33)
    with pytest.raises(InputError, match="larger than the limit of 32 MB"):
        load_basis(tmp_path / "large.pao")
    with pytest.raises(InputError, match="unzips to more than the limit of 32 MB"):
        load_basis(save(tmp_path, "zeros.gz", gzip.compress(b"0" * 2**24, 1) * 64))
    with pytest.raises(InputError, match="limit of 1,000,000 lines"):
        read_structure(save(tmp_path, "long.xyz", "1\n" * 1_000_001))
    with pytest.raises(InputError, match="compressed file is cut off"):
        load_basis(save(tmp_path, "cut.gz", gzip.compress(ORBITALS["O.pao"].encode())[:-20]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_entities_are_not_expanded(tmp_path, encoding):
    prologue = '<!DOCTYPE ion [\n<!ENTITY z "8">]>\n'
    content = (prologue + ORBITALS["O.ion.xml"].replace("> 8 <", ">&z;<")).encode(encoding)
    with pytest.raises(InputError, match="line 2: XML entities are not expanded"):
        load_basis(save(tmp_path, "O.ion.xml", content))
    with pytest.raises(InputError, match="line 2: XML entities are not expanded"):
        read_structure(save(tmp_path, "vasprun.xml", content))


WORDS = [
    b"",
    b"0",
    b"-1",
    b"7",
    b"0.5",
    b"99999999999",
    b"1e308",
    b"1e-320",
    b"nan",
    b"x",
    b"#",
    b"<",
    b"\n",
    b'"',
    b"\0",
]
EDITS = st.lists(
    st.tuples(
        st.sampled_from(["word", "word", "byte", "drop", "double", "cut"]),
        st.randoms(use_true_random=False),
    ),
    min_size=1,
    max_size=3,
)


def mutated(data, edits):
    """Most edits go to the lines that are not rows of a table, since those steer the reader."""
    for kind, random in edits:
        lines = data.splitlines(keepends=True) or [b""]
        steering = [i for i, line in enumerate(lines) if b"00000e" not in line and line.count(b"e-") < 1]
        i = random.choice(steering if steering and random.random() < 0.7 else range(len(lines)))
        at = random.randrange(len(lines[i]) or 1)
        if kind == "word":
            words = re.split(rb'([\s"\[\]]+)', lines[i])
            words[2 * random.randrange((len(words) + 1) // 2)] = random.choice(WORDS)
            lines[i] = b"".join(words)
        elif kind == "byte":
            lines[i] = lines[i][:at] + random.randbytes(1) + lines[i][at + 1 :]
        elif kind == "cut":
            lines[i:] = [lines[i][:at]]
        else:
            lines[i] *= 2 * (kind == "double")
        data = b"".join(lines)
    return data


@pytest.mark.filterwarnings("ignore::aiida_liberi.errors.InputWarning")
@pytest.mark.parametrize("name", [*SAMPLES, "O.ion.nc"])
@settings(max_examples=60, derandomize=True, database=None, deadline=None)
@given(edits=EDITS)
def test_a_mutated_file_gives_a_result_or_our_own_error(tmp_path_factory, name, edits):
    data = ion_nc() if name == "O.ion.nc" else SAMPLES[name].encode()
    path = save(tmp_path_factory.getbasetemp() / "mutated", name, mutated(data, edits))
    with contextlib.suppress(InputError):
        if name in STRUCTURES:
            basis = Basis([Shell(0, [0, 1, 2, 3], [1, 1, 1, 0])])
            assert np.isfinite(read_system(path, {"O": basis, "H": basis}).positions).all()
        else:
            assert all(0 < shell.norm < np.inf for shell in load_basis(path))


def test_a_table_takes_the_numbers_of_c_and_fortran_and_no_others():
    def read(word):
        return table(Source("file", f"1 2.5e-1\n3 {word}".encode()).lines(), 2).tolist()

    assert read("-.5E+1") == read("-0.5D1") == read("-0.05+002") == [[1, 0.25], [3, -5]]
    for word in ("1_0", "nan", "1e999", "1e", "\u0663"):
        with pytest.raises(InputError, match="line 2: expected a number"):
            read(word)
