"""k meshes, the levels on them and their filling, band edges, paths and densities of states."""
