class DeviceError(Exception):
    """The device cannot be reached, or reported a fault."""


class Unsupported(ValueError):
    """The device cannot do what was asked. Nothing was sent."""
