"""Digitimer DS5: it turns a voltage into a current, by two ranges chosen on its panel. It has no port."""

import math
from dataclasses import dataclass

from ..errors import Unsupported
from ..pulses import ms

_INPUT_RANGES = (1.0, 2.5, 5.0, 10.0)
_OUTPUT_RANGES = (0.010, 0.025, 0.050)


@dataclass(frozen=True)
class DS5:
    """The panel's settings: full scale in volts and in amperes, and whether its safety limits are enabled."""

    input_range: float
    output_range: float
    limits_enabled: bool = True

    def __post_init__(self) -> None:
        if not any(math.isclose(self.input_range, volts) for volts in _INPUT_RANGES):
            raise Unsupported(f"a DS5's input range is 1, 2.5, 5 or 10 V, not {self.input_range:g} V")
        if not any(math.isclose(self.output_range, amperes) for amperes in _OUTPUT_RANGES):
            raise Unsupported(f"a DS5's output range is 10, 25 or 50 mA, not {self.output_range * 1e3:g} mA")

    def volts(self, current: float) -> float:
        """The input that commands this current."""
        return round(current * self.input_range / self.output_range, 12)

    def current(self, volts: float) -> float:
        """The current that this input commands."""
        return round(volts * self.output_range / self.input_range, 15)

    def check(self, current: float, width: float) -> None:
        """Refuse a pulse that the DS5 would clip, or that would make it switch its output off.

        Its limit on energy is not checked: that depends on the skin's resistance.
        """
        magnitude, asked = round(abs(current), 12), f"{abs(current) * 1e3:g} mA"
        if not magnitude <= round(self.output_range, 12):
            raise Unsupported(
                f"{asked} is beyond the DS5's output range of {self.output_range * 1e3:g} mA: "
                "lower the current, or choose a wider range"
            )
        if self.limits_enabled and magnitude > 0.010:
            raise Unsupported(
                f"with its limits enabled a DS5 gives at most 10 mA, not {asked}: lower the current"
            )
        longest = 1.0 if self.limits_enabled else 5.0
        if not 0 < width <= longest:
            raise Unsupported(f"a DS5's pulse lasts more than 0 and at most {longest:g} s, not {ms(width)}")
