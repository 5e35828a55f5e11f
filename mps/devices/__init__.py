"""NumPy and CuPy arrays, finding a GPU, and stopping long work."""
