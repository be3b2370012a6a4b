"""Made-up ``.vps`` and UPF files, whose functions are closed forms."""

import numpy as np
from scipy.special import erf

from aiida_liberi.formats.text.source import Source
from tests.formats.samples import rows

VALENCE = 6.0


def local(r):
    """In hartree."""
    return -VALENCE * erf(np.maximum(r, 1e-9)) / np.maximum(r, 1e-9)


def bump(l, r, radius=2.0):
    return r**l * np.clip(1 - (r / radius) ** 2, 0, None) ** 4


def core(r):
    return 0.25 * np.exp(-2 * r**2)


def source(text):
    return Source("O.file", text.encode())


def vps(split=True, total=8.0, tail=0.0):
    """An s and a p projector. With `split`, p is 3 bumps with E = 2 for j = 3/2, and 6 with E = -1 for j = 1/2."""
    r = np.geomspace(1e-3, 20, 400)
    s = bump(0, r) + tail * np.exp(-r / 5)
    p = bump(1, r)
    text = f"xc.type GGA\nAtomSpecies 8\ntotal.electron {total}\nvalence.electron {total - 2}\ncharge.pcc.calc on\n"
    text += f"j.dependent.pseudo.potentials {'on' if split else 'off'}\n<project.energies\n2\n"
    text += "0 0.5 0.5\n1 2.0 -1.0\n" if split else "0 0.5\n1 1.0\n"
    functions = [s, s, 3 * p, 6 * p] if split else [s, 4 * p]
    text += f"project.energies>\n<Pseudo.Potentials\n{rows(np.log(r), r, local(r), *functions)}Pseudo.Potentials>\n"
    return text + f"<density.PCC\n{rows(np.log(r), r, core(r))}density.PCC>\n"


def upf(betas, couplings, version=2, totals=(), functional="PBE", kind="NC"):
    """`betas` has l and the multiple of `bump` of each projector. They end at their cut-off, and V in noise."""
    r = np.linspace(0, 20, 501)
    potential = np.where(r < 16, 2 * local(r), 0)
    tables = [(l, (factor * r * bump(l, r))[:60]) for l, factor in betas]
    body = f"<PP_R>\n{rows(r)}</PP_R>\n<PP_NLCC>\n{rows(core(r))}</PP_NLCC>\n<PP_LOCAL>\n{rows(potential)}</PP_LOCAL>\n"
    if version == 1:
        text = f"<PP_HEADER>\n0 Version\nO Element\n{kind} a type\nT Nonlinear Core Correction\n"
        text += f"{functional} Exchange-Correlation functional\n{VALENCE} Z valence\n"
        text += f"0 {len(betas)} Number of Wavefunctions, Number of Projectors\n</PP_HEADER>\n{body}"
        for n, (l, values) in enumerate(tables, 1):
            text += (
                f"<PP_BETA>\n{n} {l} Beta L\n60\n{rows(*values.reshape(-1, 4).T)}2.0 2.0\n2P\n</PP_BETA>\n"
            )
        upper = [f"{i + 1} {j + 1} {couplings[i][j]}\n" for i, j in np.argwhere(np.triu(couplings))]
        text += f"<PP_DIJ>\n{len(upper)} Number of nonzero Dij\n{''.join(upper)}</PP_DIJ>\n"
        listed = "".join(f"{l} {j}\n" for (l, _), j in zip(betas, totals, strict=False))
        return text + (
            f"<PP_ADDINFO>\n2S 1 0 0.5 2.0\n{listed}-7 100 8 0.01\n</PP_ADDINFO>\n" if totals else ""
        )
    text = f'<UPF version="2.0.1">\n<PP_HEADER author="A <a@b>" pseudo_type="{kind}" core_correction="T"\n'
    text += f'has_so="{bool(totals)}" functional="{functional}" z_valence="{VALENCE}" number_of_proj="{len(betas)}"/>\n'
    text += body
    for n, (l, values) in enumerate(tables, 1):
        text += (
            f'<PP_BETA.{n} angular_momentum="{l}" cutoff_radius_index="60">\n{rows(values)}</PP_BETA.{n}>\n'
        )
    text += f"<PP_DIJ>\n{rows(np.ravel(couplings))}</PP_DIJ>\n"
    return text + "".join(f'<PP_RELBETA.{n} jjj="{j}"/>\n' for n, j in enumerate(totals, 1)) + "</UPF>\n"
