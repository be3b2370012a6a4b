"""The pseudopotential files of OpenMX, SIESTA and ABACUS."""

import re

from aiida_liberi.dft.pseudopotential import Pseudopotential
from aiida_liberi.formats.pseudopotentials.ion import is_ion, read_ion
from aiida_liberi.formats.pseudopotentials.upf import is_upf, read_upf
from aiida_liberi.formats.pseudopotentials.vps import is_vps, read_vps
from aiida_liberi.formats.text.source import Source

_READERS = ((is_ion, read_ion), (is_upf, read_upf), (is_vps, read_vps))
_SIESTA_INPUT = re.compile(rb"<psml\b|Radial grid follows")  # in a .psml, and in a .psf


def pseudopotential_in(source: Source) -> Pseudopotential:
    """The pseudopotential of a file in any of the formats, which its content tells."""
    for is_format, read in _READERS:
        if is_format(source):
            return read(source)
    name = source.basename.lower()
    # The unformatted twin of a .psf is called .vps, as OpenMX's text files are.
    is_unformatted = name.endswith(".vps") and source.is_binary
    if _SIESTA_INPUT.search(source.data) or name.endswith((".psf", ".psml")) or is_unformatted:
        raise source.error(
            "this is an input of SIESTA, from which it makes a local potential and projectors of its own: "
            "give the .ion, .ion.xml or .ion.nc file that the run wrote for this species"
        )
    raise source.error(
        "this is not a pseudopotential in a known format: give OpenMX's .vps, a norm-conserving UPF file, "
        "or SIESTA's .ion, .ion.xml or .ion.nc"
    )
