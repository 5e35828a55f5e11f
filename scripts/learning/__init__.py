"""The parts of scripts/train_functional.py."""
