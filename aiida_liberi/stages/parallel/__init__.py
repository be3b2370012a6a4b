"""Spread a stage's tasks over threads or a Dask cluster, and keep their sums through a kill."""
