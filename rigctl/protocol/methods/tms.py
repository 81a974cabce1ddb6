"""TMS-evoked EEG. docs/tms-eeg.md describes these keys."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..fields import Flag, Name, Window, distinct
from ..files import Table


class Sound(Table):
    window: Window
    regularisation: Annotated[float, Field(strict=True, ge=1e-4, le=10)] = 0.1


class SspSir(Table):
    window: Window
    components: Annotated[int, Field(strict=True, ge=1, le=10)] | None = None


class Tms(Table):
    sound: Sound | None = None
    ssp_sir: SspSir | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not (self.sound or self.ssp_sir):
            raise ValueError("this asks for nothing. Add sound.window or ssp_sir.window")
        return self


class FromMeg(Table):
    sources: Annotated[tuple[Name, ...], AfterValidator(distinct)]
    window: Window
    condition: str | None = None
    refit_orientation: Flag = False
