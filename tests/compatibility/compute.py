"""Compute something with each of the release's plain-Python calls."""

import numpy as np
from common import DENSITY, OMEGA, TOLERANCE, fcidump_fields, fields, save, write_inputs

import aiida_liberi as liberi
from aiida_liberi import steps

molecule, chain = write_inputs()
options = {"tolerance": TOLERANCE, "workers": 1}
s, p = liberi.Shell.gaussian(0, 0.9), liberi.Shell.gaussian(1, 1.1)


def integrals():
    report = {}
    return {
        "eri": liberi.eri(molecule, report=report, **options),
        "report": set(report),
        "screened": liberi.eri(molecule, TOLERANCE, OMEGA, workers=1),
        "packed": liberi.eri(
            molecule, packed=True, convention="pyscf", settings={"centers": "C1"}, **options
        ),
        "one_electron": liberi.one_electron(molecule, convention="siesta", **options),
        "labels": {
            name: liberi.labels(molecule, name) for name in ("standard", "openmx", "siesta", "abacus")
        },
    }


def contractions():
    on_mesh = np.array([DENSITY, DENSITY / 2])
    return {
        "jk": liberi.jk(molecule, DENSITY, **options),
        "complex": liberi.jk(molecule, DENSITY + 1j * np.triu(DENSITY), convention="abacus", **options),
        "gradient": liberi.jk_gradient(molecule, DENSITY, **options),
        "crystal": liberi.jk(chain, on_mesh, omega=OMEGA, kmesh=(2, 1, 1), **options),
    }


def one_integral():
    a, b = liberi.Orbital(p, 1, [0, 0, 0]), liberi.Orbital(s, 0, [0.5, 0.7, 1.0])
    return fields(liberi.integral(a, b, a, b, derivatives=True, tolerance=TOLERANCE), "value gradient")


def fits():
    auxiliary = dict.fromkeys(["H", "He"], liberi.Basis([s, p]))
    fit = liberi.DensityFit(molecule, "auto", **options)
    return {
        "three_center": liberi.three_center(molecule, auxiliary, **options),
        "two_center": liberi.two_center(molecule, auxiliary, omega=OMEGA, **options),
        "jk": liberi.jk(molecule, DENSITY, auxiliary=auxiliary, **options),
        "coulomb": fit.coulomb(DENSITY),
        "exchange": fit.exchange(DENSITY),
        "fitted": fit.factor().T @ fit.factor(),  # the factor itself is not unique
        "report": set(fit.report),
    }


def hamiltonians():
    liberi.write_fcidump(molecule, "FCIDUMP", charge=1, **options)
    energy = liberi.to_pyscf(molecule, charge=1, **options).run(verbose=0).e_tot
    return {"fcidump": fcidump_fields("FCIDUMP"), "energy": energy}


def shells():
    r = np.linspace(0, 20, 2000)
    made = [p, liberi.Shell.slater(2, 1, 1.6), liberi.Shell(0, r, np.exp(-r)).normalized()]
    made += liberi.load_basis("gpaw:dzp", element="H").shells
    made += liberi.load_basis("sto-3g", element="H").shells
    return [(shell.l, shell.norm, shell(np.array([0.1, 1.0, 2.5]))) for shell in made]


def papers_steps():
    mesh, position = steps.LinearTransform(128, 12.0), np.array([0.3, 0.4, 0.5])
    center = steps.expansion_center(p, position, s, -position, "C2")
    alphas = []
    for shell, m, shift in ((p, 1, position - center), (s, 0, -position - center)):
        gammas = steps.gamma(steps.transform_orbital(shell, mesh), shell.l, np.linalg.norm(shift), mesh, 4)
        alphas.append(steps.alpha(gammas, m, shift))
    nodes = steps.to_laguerre(steps.transform_overlap(steps.overlap(*alphas), mesh), mesh, 60)
    logarithmic = steps.LogTransform(256, 1e-4, 20.0)
    return {
        "gaunt": steps.gaunt(2, 1, 1, 1, 1, 0),
        "alphas": alphas,
        "integral": steps.laguerre_integral(nodes, nodes, [0.2, 0, 0.4]),
        "logarithmic": logarithmic.forward(p(logarithmic.r), 1),
    }


topics = (integrals, contractions, one_integral, fits, hamiltonians, shells, papers_steps)
save({topic.__name__: topic() for topic in topics})
