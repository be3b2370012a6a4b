"""Tables 2 and 3 of Toyoda and Ozaki, Comput. Phys. Commun. 181, 1455 (2010), for any two orbital files.

    verdi run workflows/centers_table.py -- H5.0.pao Na9.0.pao

V = (ab|ab) for a at R along z and b at the origin, against lmax_gl, for each choice of the expansion centre.
The paper has the 1s of H and the 3d of Na. Its limits on l are exclusive, so its l' is lmax_gl + 1 here.
Each distance and centre is one `liberi.sweep`. The whole table takes some 300 short jobs.
"""

import argparse
import sys

from aiida import orm

import aiida_liberi as liberi
from aiida_liberi.engine.basis import LETTERS, shell_names
from aiida_liberi.report.terminal import aligned
from aiida_liberi.workflows import SweepWorkChain, run_here
from aiida_liberi.workflows.inputs import basis_nodes

CENTERS = ("C1", "C2", "C3")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("centers_table.py", description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs=2, metavar="FILE", help="the orbitals of a and of b")
    parser.add_argument("--shells", nargs=2, default=["s1", "d1"], help="their shells (default: s1 d1)")
    parser.add_argument("--m", nargs=2, type=int, default=[0, 0], help="their m (default: 0 0)")
    parser.add_argument("--distances", nargs="+", type=float, default=range(1, 10), help="R, in bohr")
    parser.add_argument("--highest", type=int, default=9, help="the last lmax_gl (default: 9)")
    parser.add_argument("--tolerance", type=float, default=1e-5, help="of Table 3 (default: 1e-5)")
    return parser.parse_args()


def one_shell(path: str, name: str, m: int) -> liberi.Basis:
    """A shell by itself, so that it alone places the centre."""
    basis = liberi.load_basis(path)
    shells = dict(zip(shell_names(basis), basis, strict=True))
    if name not in shells:
        raise liberi.InputError(f"{path} has no shell {name}, but {', '.join(shells)}")
    if abs(m) > shells[name].l:
        raise liberi.InputError(f"a {LETTERS[shells[name].l]} shell has no m = {m}")
    return liberi.Basis([shells[name]], element=basis.element, name=f"{basis.name}, shell {name}")


def sweeps_at(distance: float, bases: dict, asked: argparse.Namespace) -> dict[str, dict]:
    """The sweep of lmax_gl for each centre. The first computes the reference for all three."""
    system = liberi.System(["A", "B"], [[0, 0, distance], [0, 0, 0]], bases)
    a, b = (int(system.offsets[n]) + bases[s].size // 2 + asked.m[n] for n, s in enumerate("AB"))
    nodes, shared, sweeps = basis_nodes(bases, dict(zip("AB", asked.files, strict=True))), {}, {}
    # The paper has one centre for each pair. The other cut-offs come from a tolerance well below the table's.
    settings = {"tolerance": asked.tolerance / 30, "split_cores": False}
    for center in CENTERS:
        builder = SweepWorkChain.get_builder_from_protocol(
            system, nodes, setting="lmax_gl", values=range(asked.highest + 1), settings=settings
        )
        builder.fixed, builder.quartets = orm.Dict({"centers": center}), orm.List([[a, b, a, b]])
        builder.tolerance = orm.Float(asked.tolerance)
        builder.update(shared)
        node = run_here(builder)
        if "study" not in node.outputs or node.outputs.study["lost"]:
            raise liberi.LiberiError(f"R = {distance:g}, {center}: {node.exit_message or 'stopped'}")
        shared, sweeps[center] = {"reference": node.outputs.reference}, node.outputs.study["sweeps"][0]
        print(f"R = {distance:g}, {center}: node {node.pk}", file=sys.stderr)
    return sweeps


def main(asked: argparse.Namespace) -> None:
    bases = dict(zip("AB", map(one_shell, asked.files, asked.shells, asked.m), strict=True))
    values, orders = [["R", "l'", *CENTERS]], [["R", *CENTERS]]
    for distance in asked.distances:
        sweeps = sweeps_at(distance, bases, asked).values()
        for order, points in enumerate(zip(*(sweep["points"] for sweep in sweeps), strict=True)):
            values.append([f"{distance:g}", str(order + 1), *(f"{p['values'][0]:.6f}" for p in points)])
        needed = (f">{asked.highest + 1}" if s["best"] is None else str(s["best"] + 1) for s in sweeps)
        orders.append([f"{distance:g}", *needed])
    print(f"Table 2: V in hartree\n{aligned(values)}\n")
    print(f"Table 3: the smallest l' that gives V to {asked.tolerance:g} hartree\n{aligned(orders)}")


try:
    main(arguments())
except liberi.LiberiError as error:
    sys.exit(f"Error: {error}")
