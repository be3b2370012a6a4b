"""The three stages, their Dask task graphs, and the program that a job runs."""
