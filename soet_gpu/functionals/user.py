from .user_formula import UserCorrelation

__all__ = ["UserCorrelation"]
