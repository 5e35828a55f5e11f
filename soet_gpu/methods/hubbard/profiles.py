"""The names that `measurements.py` has taken over, until their users have moved."""

import numpy as np

from ...data.point import Point
from .measurements import DEGENERATE, ERROR_PER_TOL
from .measurements import profile_fields as fields
from .model import symmetries

__all__ = ["DEGENERATE", "ERROR_PER_TOL", "fields", "symmetrised"]


def symmetrised(point: Point, profiles: np.ndarray) -> np.ndarray:
    return symmetries(point).site_mean(profiles)
