"""The two ways to fail: the device's fault, and a request that it cannot meet."""


class DeviceError(Exception):
    """The device cannot be reached, or reported a fault."""


class Unsupported(ValueError):
    """The device cannot do what was asked. Nothing was sent."""
