"""TEMPORARY."""

from .resolvent import Semiseparable

__all__ = ["Semiseparable"]
