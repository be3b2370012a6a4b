"""Small files in every format, written from closed forms and not by the package."""

import io
import math

import numpy as np
from scipy.io import netcdf_file

BOHR = 0.529177210903
# The l and the exponent of the normalised Gaussians that every orbital sample tabulates.
SHELLS = [(0, 1.0), (0, 0.6), (1, 0.9), (1, 0.5)]
MESH = np.linspace(0, 6, 41)


def gaussian(l, alpha, r):
    return math.sqrt(2 * (2 * alpha) ** (l + 1.5) / math.gamma(l + 1.5)) * r**l * np.exp(-alpha * r**2)


def reduced(l, alpha, r):
    """f / r^l."""
    return gaussian(l, alpha, 1.0) * np.exp(-alpha * (r**2 - 1))


def rows(*columns, separator=" "):
    return "".join(separator.join(f"{x:.12e}" for x in row) + "\n" for row in zip(*columns, strict=True))


def pao(points=41):
    x = np.linspace(-4, 1.8, points)
    text = f"<<< Atom >>>\n AtomSpecies 8\ngrid.num.output {points}  # default=2000\n"
    text += "<valence.charge.density\n" + rows(x[:4], np.exp(x[:4]), x[:4]) + "valence.charge.density>\n"
    text += "PAO.Lmax 1\nPAO.Mul 2\n"
    for l in (0, 1):
        table = rows(x, np.exp(x), *(gaussian(l, a, np.exp(x)) for own, a in SHELLS if own == l))
        text += f"<pseudo.atomic.orbitals.L={l}\n{table}pseudo.atomic.orbitals.L={l}>\n"
    return text


def ion():
    text = (
        "<preamble>\nO  Z= 8\n</preamble>\nO # Symbol\nO # Label\n 8 # Atomic number\n 6.0 # Valence charge\n"
    )
    text += (
        " 16.0 # Mass\n 48.1 # Self energy\n 1 4 # Lmax for basis\n 0 1 # Lmax for projectors\n# PAOs:____\n"
    )
    for l, alpha in SHELLS:
        text += f" {l} 2 1 0 2.0 #orbital l, n, z\n 41 0.15 6.0 # npts, delta, cutoff\n"
        text += rows(MESH, reduced(l, alpha, MESH))
    return text + "# KBs:____\n 0 1 12.1\n 2 0.1 0.1\n0.0 1.0\n0.1 0.0\n"


def ion_xml():
    def function(l, alpha):
        data = rows(MESH, reduced(l, alpha, MESH))
        return f"<radfunc>\n<npts> 41 </npts>\n<cutoff> 6.0 </cutoff>\n<data>\n{data}</data>\n</radfunc>\n"

    text = '<ion version="0.1">\n<z> 8 </z>\n<norbs_nl> 4 </norbs_nl>\n'
    text += "<preamble>\nrc < 2 & so on\n</preamble>\n<paos>\n"
    text += "".join(f'<orbital\n l="   {l}" >\n{function(l, alpha)}</orbital>\n' for l, alpha in SHELLS)
    return text + f'</paos>\n<kbs>\n<projector l="0">\n{function(0, 3.0)}</projector>\n</kbs>\n</ion>\n'


def ion_nc():
    buffer = io.BytesIO()
    with netcdf_file(buffer, "w") as file:
        file.Atomic_number = 8
        file.createDimension("norbs", 4)
        file.createDimension("ntb", 41)
        file.createVariable("orbnl_l", "i", ["norbs"])[:] = [l for l, _ in SHELLS]
        file.createVariable("delta", "d", ["norbs"])[:] = 0.15
        file.createVariable("cutoff", "d", ["norbs"])[:] = 6.0
        file.createVariable("orb", "d", ["norbs", "ntb"])[:] = [reduced(l, a, MESH) for l, a in SHELLS]
        file.flush()
        return buffer.getvalue()


def orb():
    text = "-----\nElement O\nEnergy Cutoff(Ry) 100\nRadius Cutoff(a.u.) 6\nLmax 1\nNumber of Sorbital--> 2\n"
    text += "Number of Porbital--> 2\n-----\nSUMMARY  END\n\nMesh 41\ndr 0.15\n"
    for n, (l, alpha) in enumerate(SHELLS):
        f = gaussian(l, alpha, MESH) * (MESH < 6)
        text += f"Type L N\n0 {l} {n % 2}\n" + rows(*f[:40].reshape(-1, 4).T) + rows(f[40:])
    return text


def gpaw(rational=False):
    i = np.arange(41)
    r = 0.075 * i / (1 - 0.0125 * i) if rational else MESH
    grid = 'eq="r=a*i/(1-b*i)" a="0.075" b="0.0125"' if rational else 'eq="r=d*i" d="0.15"'
    text = f'<paw_basis version="0.1">\n<generator>\nNorm=1\n</generator>\n<radial_grid {grid} id="grid"/>\n'
    for l, alpha in SHELLS:
        values = rows(*gaussian(l, alpha, r)[:, None])
        text += f'<basis_function l="{l}" rc="6.0" grid="grid" ng="41">\n{values}</basis_function>\n'
    return text + "</paw_basis>\n"


def toml():
    return 'element = "O"\n' + "".join(f"\n[[shell]]\nl = {l}\nexponents = [{a}]\n" for l, a in SHELLS)


def columns(separator=" "):
    table = rows(MESH, *(gaussian(l, alpha, MESH) for l, alpha in SHELLS), separator=separator)
    return f"# l = 0 0 1 1\n# holds = f\n{table}"


ORBITALS = {
    "O.pao": pao(),
    "O.ion": ion(),
    "O.ion.xml": ion_xml(),
    "O.orb": orb(),
    "O.basis": gpaw(),
    "O.v2.basis": gpaw(rational=True),
    "O.toml": toml(),
    "O.txt": columns(),
}

# Every structure sample is this water, in bohr.
WATER = np.array([[0.0, 0.0, 0.25], [0.5, 1.5, -1.0], [0.0, -1.5, -1.0]])
CELL = np.array([[20.0, 0, 0], [2, 22, 0], [0, 1, 24]])


def _atoms(template, positions=WATER):
    places = rows(*positions.T).splitlines()
    return "".join(
        template.format(n=n + 1, label="OHH"[n], kind=min(n, 1) + 1, xyz=xyz) + "\n"
        for n, xyz in enumerate(places)
    )


def dat(unit="AU", positions=WATER, cell=CELL):
    text = (
        "System.Name water # a comment\nSpecies.Number 3\n<Definition.of.Atomic.Species\n O O-s2p1 O_PBE19\n"
    )
    text += " H H-s1 H_PBE19\n proj As7.0-s1 As_CA19\nDefinition.of.Atomic.Species>\nAtoms.Number 3\n"
    text += f"Atoms.SpeciesAndCoordinates.Unit {unit}\n<Atoms.SpeciesAndCoordinates\n"
    text += _atoms("{n} {label} {xyz} 0.5 0.5", positions) + "Atoms.SpeciesAndCoordinates>\n"
    if cell is not None:
        text += f"Atoms.UnitVectors.Unit AU\n<Atoms.UnitVectors\n{rows(*cell.T)}Atoms.UnitVectors>\n"
    return text


def fdf(unit="Bohr", positions=WATER):
    text = "SystemLabel water\nNumberOfAtoms 3\n"
    text += "%block ChemicalSpeciesLabel\n1 8 O\n2 1 H\n%endblock ChemicalSpeciesLabel\n"
    text += f"LatticeConstant 2.0 Bohr\n%block LatticeVectors\n{rows(*CELL.T / 2)}%endblock LatticeVectors\n"
    text += f"AtomicCoordinatesFormat {unit} ! a comment\n%block AtomicCoordinatesAndAtomicSpecies\n"
    return text + _atoms("{xyz} {kind}", positions) + "%endblock AtomicCoordinatesAndAtomicSpecies\n"


def stru(unit="Cartesian_au", positions=WATER):
    oxygen, *hydrogens = _atoms("{xyz} 1 1 1", positions).splitlines(keepends=True)
    text = "ATOMIC_SPECIES\nO 16.0 O.upf\nH 1.0 H.upf\n\nNUMERICAL_ORBITAL\nO.orb\n./orbitals/H.orb\n\n"
    text += f"LATTICE_CONSTANT\n2.0 // in bohr\n\nLATTICE_VECTORS\n{rows(*CELL.T / 2)}\n"
    text += f"ATOMIC_POSITIONS\n{unit}\n"
    return text + f"O # label\n0.0\n1\n{oxygen}H\n0.0\n2\n{''.join(hydrogens)}"


def xyz(title="water"):
    return f"3\n{title}\n" + _atoms("{label} {xyz}", WATER * BOHR)


def poscar():
    return f"water\n1.0\n{rows(*CELL.T * BOHR)}O H\n1 2\nCartesian\n{rows(*WATER.T * BOHR)}"


LATTICE = " ".join(map(str, (CELL * BOHR).ravel()))
STRUCTURES = {
    "water.dat": dat(),
    "water.fdf": fdf(),
    "STRU": stru(),
    "water.xyz": xyz(),
    "boxed.xyz": xyz(f'Lattice="{LATTICE}" Properties=species:S:1:pos:R:3 pbc="T T T"'),
    "POSCAR": poscar(),
}


def save(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
