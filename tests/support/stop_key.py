"""Apart from its test, since a spawned process must be able to import it."""

import time

from rigctl.stimulation.messages import Pressed


class StopKey:
    """The participant's screen, on which the stop key is pressed when that is asked for."""

    presses = ()

    def apply(self, wish):
        self.presses = [Pressed(2, 0.0)]

    def turn(self):
        time.sleep(0.01)
        presses, self.presses = self.presses, ()
        return presses

    def close(self):
        pass
