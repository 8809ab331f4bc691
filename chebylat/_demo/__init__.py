"""The three jobs, on a lattice and by hand, for `python -m chebylat` and `benchmarks/jobs.py`."""
