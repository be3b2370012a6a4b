"""Spatial symmetry: a system's operations, the parts of a density that have them, and equivalent quartets."""
