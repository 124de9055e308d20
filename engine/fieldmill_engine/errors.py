"""What the engine refuses. Messages name the config's keys, and give the cause and the fix."""


class ModelError(ValueError):
    """The model cannot give what was asked of it on this domain."""


class NoDensity(ModelError):
    """The model has no spectral density."""


class Refusal(ValueError):
    """A whole message, which begins with the key that it is about."""
