"""Small runs in each code's files. Their S is the closed form of the Gaussians that `samples` tabulates."""

import itertools
from dataclasses import dataclass

import numpy as np

from tests.formats import samples
from tests.formats.samples import SHELLS, rows, save

SIZE = 8  # functions on an atom
# The Cartesian direction of each of a p shell's three functions.
P_ORDERS = {
    "standard": [[0, 1, 0], [0, 0, 1], [1, 0, 0]],
    "openmx": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    "siesta": [[0, -1, 0], [0, 0, 1], [-1, 0, 0]],
    "abacus": [[0, 0, 1], [-1, 0, 0], [0, -1, 0]],
}
CORE_R = np.linspace(0, 3, 31)
CORE = 0.25 * np.exp(-2 * CORE_R**2)
KT = 0.002  # hartree


def block(bond, code):
    """The overlaps of an atom at the origin with one at `bond`."""

    def shells(l, a, m, b):
        p, axes = a + b, np.array(P_ORDERS[code])
        scale = (2 * np.sqrt(a * b) / p) ** 1.5 * np.exp(-a * b / p * bond @ bond)
        left, right = (axes @ bond * b / p if l else [1]), (-axes @ bond * a / p if m else [1])
        both = np.eye(3) / (2 * p) if l and m else 0
        return scale * (4 * a) ** (l / 2) * (4 * b) ** (m / 2) * (np.outer(left, right) + both)

    return np.block([[shells(*first, *second) for second in SHELLS] for first in SHELLS])


@dataclass
class Model:
    """Two oxygen atoms in a cell, with a made-up Hamiltonian."""

    cell: np.ndarray
    positions: np.ndarray
    spins: int = 1

    def links(self, code):
        """(a, b, T, the blocks of S and of each spin's H) for each pair of atoms within reach."""
        energies = np.repeat([-1.0, 0.3, -0.4, 0.6], [1, 1, 3, 3])
        for a, b, cell in itertools.product((0, 1), (0, 1), itertools.product((0, 1, 2, -2, -1), repeat=3)):
            bond = self.positions[b] + cell @ self.cell - self.positions[a]
            if bond @ bond < 81:
                s = block(bond, code)
                h = [s * (energies[:, None] + energies + 0.1 * (a + b) + spin) for spin in range(self.spins)]
                yield a, b, cell, np.array([s, *h])

    def matrices(self, code, folded=False):
        """S and then H, as (matrices, n, n) for each T."""
        found = {}
        for a, b, cell, blocks in self.links(code):
            own = found.setdefault((0, 0, 0) if folded else cell, np.zeros((len(blocks), 2 * SIZE, 2 * SIZE)))
            own[:, a * SIZE : (a + 1) * SIZE, b * SIZE : (b + 1) * SIZE] += blocks
        return found

    def at(self, code, k):
        return sum(np.exp(2j * np.pi * np.dot(k, cell)) * own for cell, own in self.matrices(code).items())


def model(shape, spins=1):
    lengths = {"solid": [6, 6.5, 7], "sheet": [6, 6.5, 30], "chain": [30, 6, 30]}.get(shape, [30, 31, 32])
    cell = np.diag(lengths) + np.array([[0, 0.5, 0], [0, 0, 0], [0.25, 0, 0]])
    positions = np.array([[0.75, 0.5, 0.25], [1.5, 2.0, 1.25]])
    if shape == "wrapped":  # a molecule whose second atom is at the far side of the cell
        positions[1] = [-0.5, 2.0, -1.0] + cell[0] + cell[2]
    return Model(cell, positions, spins)


def i4(*values, order="<"):
    return np.concatenate([np.ravel(value) for value in values]).astype(order + "i4").tobytes()


def f8(*values, order="<", kind="f8"):
    return np.concatenate([np.ravel(value) for value in values]).astype(order + kind).tobytes()


def openmx(folder, model, extra="", version=3, order="<", potential="O_PBE19", selection="s2p2"):
    text = f"System.Name o2\nDATA.PATH ./data\n{extra}\n"
    text += "scf.XcType GGA-PBE\n" * ("XcType" not in extra)
    text += f"<Definition.of.Atomic.Species\nO O-s2p2 O_PBE19\nOb O-{selection} {potential}\n"
    text += "Definition.of.Atomic.Species>\n# " + "a line that takes two records " * 10
    text += "\n<Atoms.SpeciesAndCoordinates\n1 O 0 0 0 3 3\n2 Ob 0 0 9 3 3\nAtoms.SpeciesAndCoordinates>\n"
    links = list(model.links("openmx"))
    cells = sorted({link[2] for link in links}, key=any)
    lines = [line[i : i + 255] for line in text.encode().splitlines(True) for i in range(0, len(line), 255)]
    s, *h = (np.concatenate([link[3][i].ravel() for link in links]) for i in range(model.spins + 1))
    unused = 3 + model.spins + 5 * bool(version)
    parts = [
        (i4, [2, 4 * version + model.spins - 1, 0, 0, 0, len(cells) - 1, *[1] * bool(version)]),
        (f8, np.insert(cells @ model.cell, 0, np.nan, 1)),
        (i4, np.insert(cells, 0, 123456, 1)),
        (i4, [SIZE, SIZE, *np.bincount([link[0] for link in links]) - 1]),
        (i4, [[link[1] + 1 for link in links], [cells.index(link[2]) for link in links]]),
        (f8, np.insert([*model.cell, *2 * np.pi * np.linalg.inv(model.cell).T, *model.positions], 0, 0, 1)),
        (f8, [*h, *[0 * s] * 3 * (model.spins == 4), s, *[0 * s] * unused]),
        (i4, 3),
        (f8, [-0.1, KT * 315777.9, 0, 0, 0, 0, 0, 0, 11, 0]),
        (i4, len(lines)),
    ]
    data = b"".join(pack(values, order=order) for pack, values in parts)
    save(folder, "o2.dat", text)
    save(folder, "data/PAO/O.pao", samples.pao(161))
    table = rows(np.log(CORE_R[1:]), CORE_R[1:], CORE[1:])
    save(
        folder,
        "data/VPS/O_PBE19.vps",
        f"AtomSpecies 8\ncharge.pcc.calc On\n<density.PCC\n{table}density.PCC>\n",
    )
    return save(folder, "o2.scfout", data + b"".join((line + b"\0").ljust(256, b"?") for line in lines))


def xv(model, second=8):
    atoms = zip((1, 2), (8, second), rows(*model.positions.T).splitlines(), strict=True)
    return (
        rows(*model.cell.T, *np.zeros((3, 3))) + "2\n" + "".join(f"{n} {z} {r} 0 0 0\n" for n, z, r in atoms)
    )


def siesta(folder, model, extra="", version=2, order="<", folded=False, second=8, density=None):
    """`version` is that of the .HSX file, or "tshs" or "tshs 0". With `density`, a .DM holds that multiple of S."""
    text = f"SystemLabel o2\n{extra}\nXC.functional GGA\nXC.authors PBE\n"
    save(folder, "input.fdf", text + f"%block ChemicalSpeciesLabel\n1 8 O\n2 {second} Ob\n%endblock\n")
    save(folder, "o2.XV", xv(model, second))
    save(folder, "O.ion", samples.ion() + f"# Core:___\n 31 0.1 3.0 # npts\n{rows(CORE_R, CORE)}")
    save(folder, "Ob.ion.xml", samples.ion_xml())
    cells = [(0, 0, 0)] if folded else [cell[::-1] for cell in itertools.product((0, 1, 2, -2, -1), repeat=3)]
    n, nsc, found = 2 * SIZE, [1 if folded else 5] * 3, model.matrices("siesta", folded)
    wide = np.concatenate([found.get(cell, 0 * found[0, 0, 0]) for cell in cells], axis=2)
    columns = [np.flatnonzero(row)[::-1] for row in wide[0]]
    counts = [len(row) for row in columns]

    def ints(*values):
        return i4(*values, order=order)

    def reals(*values, kind="f8"):
        return f8(*values, order=order, kind=kind)

    def matrix(index, kind):
        return [reals(wide[index, i, row] * (2 if index else 1), kind=kind) for i, row in enumerate(columns)]

    kind = "f4" if version == 0 else "f8"
    pattern = [ints(counts), *(ints(row + 1) for row in columns)]
    s, h = matrix(0, kind), [row for spin in range(model.spins) for row in matrix(1 + spin, kind)]
    species = b"".join(
        label.ljust(20) + reals(z) + ints(SIZE) for label, z in ((b"O", 6), (b"Ob", 6 * (second > 0)))
    )
    mesh, numbers = ints(np.eye(3)) + reals([0, 0, 0]), [-0.2, 11, 2 * KT]
    places = (np.array(cells) @ model.cell)[:, None] + np.repeat(model.positions, SIZE, 0)
    if version == "tshs":
        records = [ints(1), ints(2, n, n * len(cells), model.spins, sum(counts)), ints(nsc)]
        records += [reals(model.cell, model.positions), ints(-folded, 0, 0), mesh, reals(numbers), ints(0, 0)]
        records += [ints(0, SIZE, n), *pattern, *s, *h, *[ints(cells)] * (not folded)]
    elif version == "tshs 0":
        records = [
            ints(2, n, n * len(cells), model.spins, sum(counts)),
            reals(model.positions),
            ints(8, second),
        ]
        records += [reals(model.cell), ints(-folded), ints(0), ints(-1), ints(np.eye(3)), reals([0, 0, 0])]
        records += [ints(0, 0), ints(0, SIZE, n)]
        if not folded:
            records.append(ints(np.tile(np.arange(n) + 1, len(cells))))
        records += [pattern[0], reals(numbers[1:]), reals(numbers[0]), *pattern[1:], *s, *h]
        if not folded:
            records += [reals((places.reshape(-1, 3)[row] - places[0, i]).T) for i, row in enumerate(columns)]
    elif version == 0:
        records = [ints(n, n * len(cells), model.spins, sum(counts)), ints(-folded)]
        records += [ints(np.tile(np.arange(n) + 1, len(cells)))] * (not folded)
        records += [*pattern, *h, *s, reals(numbers[1:])]
        records += [
            reals(places.reshape(-1, 3)[row] - places[0, i], kind="f4") for i, row in enumerate(columns)
        ]
        records += [ints(2), species, *[ints(2, 0, 1)] * n, ints(2), ints(1, 2), ints(np.ones(2 * n))]
    else:
        records = [ints(version), ints(-1), ints(2, n, model.spins, 2, nsc), reals(model.cell, numbers)]
        records += [ints(cells) + reals(model.positions) + ints(1, 2, SIZE, n), species]
        records += [*[ints(np.ones(3 * SIZE))] * 2, *[mesh] * (version == 2), *pattern, *h, *s]
    if density is not None:  # Its columns are in another order than those of H.
        stored = [ints(n, model.spins, nsc), ints(counts), *(ints(row[::-1] + 1) for row in columns)]
        stored += [reals(density * wide[0, i, row[::-1]]) for i, row in enumerate(columns)] * model.spins
        save(folder, "o2.DM", fortran(stored, order))
    return save(folder, "o2.TSHS" if "tshs" in str(version) else "o2.HSX", fortran(records, order))


def fortran(records, order="<"):
    return b"".join(
        i4(len(record), order=order) + record + i4(len(record), order=order) for record in records
    )


def upf(functional="PBE", kind="NC", version=2):
    if version == 1:
        header = f"<PP_HEADER>\n0 Version\nO Element\n{kind} a type\nT Nonlinear Core Correction\n"
        header += f"{functional} Exchange-Correlation functional\n5.5 Z valence\n</PP_HEADER>\n"
    else:
        header = (
            f'<UPF>\n<PP_HEADER\n author="A & B <a@b>"\n pseudo_type="{kind}"\n core_correction=".true."\n'
        )
        header += f' functional="{functional}"\n z_valence=" 5.5"/>\n'
    mesh = f'<PP_R size="31">\n{rows(CORE_R)}</PP_R>\n<PP_RAB>\n1\n</PP_RAB>\n'
    return f"{header}{mesh}<PP_NLCC>\n{rows(CORE)}</PP_NLCC>\n"


def stru(model, second="Ob"):
    first, other = rows(*model.positions.T).splitlines()
    text = f"ATOMIC_SPECIES\nO 16 O.upf\n{second} 16 O.upf\nNUMERICAL_ORBITAL\nO.orb\nO.orb\n"
    text += f"LATTICE_CONSTANT\n1.0\nLATTICE_VECTORS\n{rows(*model.cell.T)}"
    return text + f"ATOMIC_POSITIONS\nCartesian\nO\n0\n1\n{first}\n{second}\n0\n1\n{other}\n"


def csr(model, index, new, step=0, folded=False, empty_rows=False):
    """One step of the file of S (index 0) or of a spin's H."""
    blocks = {(9, 9, 9): np.zeros((2 * SIZE, 2 * SIZE))}
    blocks |= {
        cell: own[index] * (2 if index else 1) for cell, own in model.matrices("abacus", folded).items()
    }
    text = f"STEP: {step}\nMatrix Dimension of H(R): {2 * SIZE}\nMatrix number of H(R): {len(blocks)}\n"
    if new:
        fractions = model.positions @ np.linalg.inv(model.cell)
        text = (
            f" --- Ionic Step {step + 1} ---\n # print H matrix in real space H(R)\n {model.spins} # spins\n"
        )
        text += f" 1 # index\n {2 * SIZE} # basis\n {len(blocks)} # R\n\n user_defined_lattice\n 0.529177\n"
        text += (
            "".join(" {:.6g} {:.6g} {:.6g}\n".format(*row) for row in model.cell) + " O Ob\n 1 1\n Direct\n"
        )
        text += (
            "".join(" {:.6g} {:.6g} {:.6g}\n".format(*row) for row in fractions) + "\n #--- CSR Format ---#\n"
        )
        text += "# representation: gamma-only folded matrix\n" * folded
    for cell, matrix in blocks.items():
        text += "{} {} {} {}\n".format(*cell, np.count_nonzero(matrix))
        if matrix.any() or empty_rows:
            starts = np.cumsum([0, *np.count_nonzero(matrix, axis=1)])
            for values in (matrix[matrix != 0], np.nonzero(matrix)[1], starts):
                text += " # CSR (an array)\n" * new + " ".join(f"{value:.10g}" for value in values) + "\n"
    return text


def abacus(folder, model, extra="", new=False, second="Ob", **layout):
    text = "INPUT_PARAMETERS\nsuffix o2\norbital_dir ./orbitals\npseudo_dir /gone\nsmearing_method fd\n"
    save(folder, "INPUT", text + f"smearing_sigma {2 * KT} // Ry\nnspin {model.spins}\n{extra}\n")
    save(folder, "STRU", stru(model, second))
    save(folder, "orbitals/O.orb", samples.orb())
    save(folder, "O.upf", upf())
    names = ["sr_nao.csr", "hrs1_nao.csr", "hrs2_nao.csr"]
    if not new:
        names = [f"data-{matrix}R-sparse_SPIN{spin}.csr" for matrix, spin in ("S0", "H0", "H1")]
    paths = [
        save(folder, f"OUT.o2/{name}", csr(model, i, new, **layout))
        for i, name in enumerate(names[: model.spins + 1])
    ]
    return paths[1]


# Each format: its code, its writer and the writer's options.
FORMATS = {
    "scfout 3": ("openmx", openmx, {}),
    "scfout 3, big-endian": ("openmx", openmx, {"order": ">"}),
    "scfout 0": ("openmx", openmx, {"version": 0}),
    "scfout 0, big-endian": ("openmx", openmx, {"version": 0, "order": ">"}),
    "HSX 0": ("siesta", siesta, {"version": 0}),
    "HSX 1, big-endian": ("siesta", siesta, {"version": 1, "order": ">"}),
    "HSX 2": ("siesta", siesta, {}),
    "TSHS": ("siesta", siesta, {"version": "tshs"}),
    "TSHS 0": ("siesta", siesta, {"version": "tshs 0"}),
    "old CSR": ("abacus", abacus, {}),
    "new CSR": ("abacus", abacus, {"new": True}),
    "new CSR, empty rows": ("abacus", abacus, {"new": True, "empty_rows": True}),
}


def write(name, folder, model, **options):
    _, writer, own = FORMATS[name]
    return writer(folder, model, **own, **options)
