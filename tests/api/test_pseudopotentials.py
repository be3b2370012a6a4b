import bz2
import gzip
import lzma

import numpy as np
import pytest

import aiida_liberi as liberi
from tests.ingredients import R, local_table

ROWS = "\n".join(f"{np.log(r):.12f} {r:.12f} {v:.12f}" for r, v in zip(*local_table(4), strict=True))
VPS = f"""AtomSpecies 14
valence.electron 4.0
xc.type GGA
<project.energies
0
project.energies>
<Pseudo.Potentials
{ROWS}
Pseudo.Potentials>
"""
UPF = f"""<UPF version="2.0.1">
<PP_HEADER element="Si" pseudo_type="NC" core_correction="F" functional="PBE" z_valence="4"
  mesh_size="{len(R)}" number_of_proj="0"/>
<PP_MESH><PP_R>{" ".join(map(str, R))}</PP_R></PP_MESH>
<PP_LOCAL>{" ".join(map(str, 2 * local_table(4)[1]))}</PP_LOCAL>
</UPF>
"""


@pytest.mark.parametrize("text", [VPS, UPF], ids=["vps", "upf"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_the_content_tells_the_format_whatever_the_name_and_the_compression(tmp_path, text, pack):
    (tmp_path / "Si.psf").write_bytes(pack(text.encode()))
    own = liberi.read_pseudopotential(tmp_path / "Si.psf")
    assert isinstance(own, liberi.Pseudopotential)
    assert (own.valence, own.functional) == (4, "pbe")
    assert own.local(5.01) == pytest.approx(-4 / 5.01)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("Si.xml", b'<?xml version="1.0"?>\n<psml version="1.1">\n</psml>', "give the .ion"),
        ("Si", b" Si pb nrl nc\n Radial grid follows\n 0.1 0.2\n", "give the .ion"),
        ("Si.psf.gz", gzip.compress(b" Si pb nrl nc\n"), "give the .ion"),
        ("Si.vps", b"\x08\0\0\0Sipbnrl \x08\0\0\0" * 4, "give the .ion"),
        ("Si.vps", b"<html>404</html>", "not a pseudopotential in a known format"),
        ("Si.upf", bytes(range(256)) * 8, "not a pseudopotential in a known format"),
        ("Si.upf", b"", "the file is empty"),
        ("Si.upf", None, "no such file"),
    ],
    ids=["psml", "psf", "psf by name", "unformatted", "web page", "binary", "empty", "missing"],
)
def test_another_file_is_refused_by_name_with_what_to_give(tmp_path, name, content, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(liberi.InputError, match=f"{name}: .*{cause}"):
        liberi.read_pseudopotential(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "valence"),
    [
        ("openmx/DFT_DATA19/VPS/Zn_PBE19H.vps.xz", 20),
        ("abacus/mos2_pseudopotentials/Mo_ONCV_PBE-1.0.upf", 14),
        *[(f"siesta/si_5.4/Si.{suffix}", 4) for suffix in ("ion", "ion.xml", "ion.nc")],
    ],
)
def test_each_codes_real_file_is_read(shared, name, valence):
    assert liberi.read_pseudopotential(shared / "runs" / name).valence == valence


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("siesta/si_5.4/Si.psml", "give the .ion"),
        ("siesta/lda_benzene/C.psf", "give the .ion"),
        ("openmx/DFT_DATA19/PAO/H5.0.pao", "not a pseudopotential"),
    ],
)
def test_a_codes_other_real_files_are_refused(shared, name, cause):
    with pytest.raises(liberi.InputError, match=cause):
        liberi.read_pseudopotential(shared / "runs" / name)
