"""What fieldmill raises. Every message gives the cause and the fix."""

RESUME = "Finished chunks are kept: run the same command, without --overwrite, to resume."


class FieldmillError(Exception):
    """The base of fieldmill's own errors."""


class ConfigError(FieldmillError, ValueError):
    """The config or an argument is wrong, or asks for the impossible. Nothing was written."""


class StoreError(FieldmillError, ValueError):
    """The store is missing, unfinished, in use, or not the one described. It was not changed."""


class RunError(FieldmillError, RuntimeError):
    """The work could not be finished. Chunks already written are kept."""


class LeaseLost(RunError):
    """Another run has taken the store over. This one can no longer write to it."""


class Caution(UserWarning):
    """The work goes on, but its result may not be what was meant."""


class Busy(StoreError):
    """Another run holds the lock."""


def reason(error: OSError) -> str:
    """The cause of a failed read or write, and the file, without Python's decoration."""
    cause = error.strerror or str(error)
    return f"{error.filename}: {cause}" if error.filename else cause


def cause(error: Exception) -> str:
    """Of any failure, with no full stop. Where it was not foreseen, its class is named."""
    if isinstance(error, OSError):
        return reason(error).rstrip(".")
    kind = "" if isinstance(error, FieldmillError) else f"{type(error).__name__}: "
    return f"{kind}{error}".rstrip(".")
