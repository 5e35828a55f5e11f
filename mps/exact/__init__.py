"""Exact diagonalisation on the host, of spaces in which every amplitude can be stored."""
