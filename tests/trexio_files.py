"""What a user of TREXIO's library does with one of our files."""

import numpy as np
import trexio
from pyscf import ao2mo, gto, scf


def repulsion(file, group):
    """All (ij|kl) of the group ao or mo, from the one ⟨ik|jl⟩ of each eight that is stored."""
    size = getattr(trexio, f"read_{group}_2e_int_eri_size")(file)
    indices, values, *_ = getattr(trexio, f"read_{group}_2e_int_eri")(file, 0, size)
    result, (i, k, j, l) = (
        np.zeros([getattr(trexio, f"read_{group}_num")(file)] * 4),
        indices.reshape(-1, 4).T,
    )
    for bra in ((i, j), (j, i)):
        for ket in ((k, l), (l, k)):
            result[(*bra, *ket)] = result[(*ket, *bra)] = values
    return result


def hartree_fock_energy(file):
    """The restricted energy, from nothing but the file."""
    mol = gto.M(verbose=0)
    mol.nelectron, mol.incore_anyway = trexio.read_electron_num(file), True
    field = scf.RHF(mol)
    field.get_ovlp = lambda *_: trexio.read_ao_1e_int_overlap(file)
    field.get_hcore = lambda *_: trexio.read_ao_1e_int_core_hamiltonian(file)
    field._eri = ao2mo.restore(8, repulsion(file, "ao"), trexio.read_ao_num(file))
    return field.run(init_guess="1e").e_tot + trexio.read_nucleus_repulsion(file)
