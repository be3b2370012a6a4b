"""Readers of orbitals and structures, the HDF5 files, and exporters."""
