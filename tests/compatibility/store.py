"""Store integrals, J and K, a factor and a study with the command, in the profile of AIIDA_PATH."""

import numpy as np
from common import BASES, OMEGA, TOLERANCE, command, save, write_inputs

write_inputs()
RUNS = {
    "integrals": "molecule.xyz --derivatives --output integrals.npy",
    "crystal": f"chain.xyz --periodic --omega {OMEGA}",
    "jk": "molecule.xyz --density density.npy --forces --output jk.npz",
    "factor": "molecule.xyz --auxiliary auto --output factor.npy",
}
options = [*(f"--basis={basis}" for basis in BASES), "--workers=1", "--json"]
printed = {
    name: command("run", *words.split(), "--tolerance", TOLERANCE, *options) for name, words in RUNS.items()
}
printed["study"] = command("converge", "molecule.xyz", "--tolerance=1e-3", "--values=lmax_gl=1,8", *options)

factor, contracted = np.load("factor.npy"), np.load("jk.npz")
results = {
    "keys": {name: set(summary) for name, summary in printed.items()},
    "integrals": np.load("integrals.npy"),
    "jk": {name: contracted[name] for name in contracted if name != "format_version"},
    "fitted": factor.T @ factor,
    "recommended": printed["study"]["settings"]["lmax_gl"],
    "settings": set(printed["study"]["settings"]),
}
save({"results": results, "uuids": {name: summary["uuid"] for name, summary in printed.items()}})
