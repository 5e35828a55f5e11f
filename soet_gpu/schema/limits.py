"""Sizes past which input is refused before anything is allocated. They are listed in docs/commands.md."""

LARGEST_L = 8192
MOST_POINTS = 20_000_000
LARGEST_FILE = 8 * 2**20
MOST_VALUES = 10_000
"""Of an input that members of one family share."""
MOST_STATES = 64
MOST_WORKERS = 1024
LARGEST_BOND = 32768
LARGEST_U_OVER_T = 1e4
LARGEST_V_OVER_T = 1e6
SMALLEST_T, LARGEST_T = 1e-30, 1e30
SMALLEST_TOL, LARGEST_TOL = 1e-10, 0.1
LARGEST_SEED = 2**32 - 1
