"""The one error that bad input raises."""


class InputError(ValueError):
    """Data or settings that cannot be used. The message says where the fault is and how to mend it."""
