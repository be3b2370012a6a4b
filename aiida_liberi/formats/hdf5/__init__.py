"""The package's own HDF5 files. `docs/reference/files.md` describes them."""
