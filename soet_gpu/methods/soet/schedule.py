"""TEMPORARY: the old form of impurity/precision.py."""

from typing import NamedTuple

import numpy as np

from ...impurity.hardness import keeps_all_sites
from ...impurity.precision import Precision, Wanted, precisions
from .batch import Inputs


class Stage(NamedTuple):
    error: float
    precision: Precision


def stages(inputs: Inputs, iterates: bool) -> list[Stage]:
    point = inputs.shared
    is_second_order = point.is_particle_hole_symmetric or keeps_all_sites(point)
    wanted = Wanted.DOUBLE_OCCUPATION if is_second_order else Wanted.OCCUPATIONS
    # A potential can empty any site.
    carriers = np.where(inputs.is_uniform, np.minimum(inputs.filling, 2 - inputs.filling), 0)
    found = precisions(point.tol, point.M, point.max_bond, wanted, float(carriers.min()), iterates)
    return [Stage(precision.error, precision) for precision in found]
