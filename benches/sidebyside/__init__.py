"""The benchmarks that `compare.py` runs."""
