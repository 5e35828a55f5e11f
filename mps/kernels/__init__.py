"""The narrow interface below the engine: record block operations once, then run them on any sectors and device."""

from .blocks import Block, total
from .choice import are_wanted, in_use, packing_for, suits_lanes
from .formula import fused
from .packing import Packing
from .recorder import Product, Recorder, Role, recorded
from .sizes import SPIN_CHARGE, Charge, Sectors, Size, unpack

__all__ = [
    "SPIN_CHARGE",
    "Block",
    "Charge",
    "Packing",
    "Product",
    "Recorder",
    "Role",
    "Sectors",
    "Size",
    "are_wanted",
    "fused",
    "in_use",
    "packing_for",
    "recorded",
    "suits_lanes",
    "total",
    "unpack",
]
