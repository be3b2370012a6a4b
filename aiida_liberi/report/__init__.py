"""Plots, and the report of a study."""
