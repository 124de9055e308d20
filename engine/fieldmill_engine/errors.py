"""What the engine refuses. Messages name the config's keys, and give the cause and the fix."""


class ModelError(ValueError):
    """The model cannot give what was asked of it on this domain."""
