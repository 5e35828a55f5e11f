"""The old place of `TaskShapes`."""

from .program import TaskShapes as Shapes  # noqa: F401
