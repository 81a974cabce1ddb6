"""The two ways to fail: the device's fault, and a request that it cannot meet."""


class DeviceError(Exception):
    """The device cannot be reached, or reported a fault."""


class NoAnswer(DeviceError):
    """The port works, but the device has said nothing."""


class EmergencyStop(DeviceError):
    """The device's own stop switch has acted."""


class HandshakeFailed(DeviceError):
    """The port opened and may have been written to, but what is at its other end is unknown or at fault."""


class Unsupported(ValueError):
    """The device cannot do what was asked. Nothing was sent."""
