"""Where values lie."""

AXES = ("time", "z", "y", "x")
"""Every axis, in the order that arrays hold them."""

WAVENUMBER_NAMES = {"time": "omega", "z": "kz", "y": "ky", "x": "kx"}
