"""TEMPORARY."""

import sys

from . import solver

sys.modules[__name__] = solver
