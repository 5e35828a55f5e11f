from .response import Dense

__all__ = ["Dense"]
