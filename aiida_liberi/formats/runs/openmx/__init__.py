"""The reader of a run of OpenMX. Start at `loading.py`."""
