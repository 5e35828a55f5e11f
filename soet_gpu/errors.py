"""The one error that users are meant to see."""


class InputError(ValueError):
    """Bad input or set-up. The message names the cause.

    >>> soet_gpu.solve(L=8, U=4, t=0)
    Traceback (most recent call last):
    soet_gpu.errors.InputError: t must be positive, got 0
    """
