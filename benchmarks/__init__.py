"""Timings of chebylat beside its peers. `make bench` runs them all."""
