"""The one error that users are meant to see."""


class InputError(ValueError):
    """Bad input or set-up. The message names the cause."""
