"""The package's exception and warning. Importing them does not import JAX."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and a remedy."""


class ReconstructionWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
