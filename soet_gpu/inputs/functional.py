from .dfas import evaluate_functional as evaluate

__all__ = ["evaluate"]
