"""Each input, result field and command, declared once. Nothing here imports NumPy, so that `--help` is quick."""
