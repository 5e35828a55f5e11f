"""The contestants of scripts/benchmark.py."""
