"""session.json. The fields here are its keys, so they keep their names whatever the code calls things."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from rigctl.acquisition.options import TriggerCoding
from rigctl.protocol.pain import PainLevel

from .alarms import AlarmRecord

How = Literal["completed", "stopped", "failed"]
Doses = dict[str, list[str]]  # by stimulus, for each of its sites


class _Stored(BaseModel):
    """A key that was absent stays absent, and one that a later version added is kept."""

    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)

    def updated(self, **changes: object) -> Self:
        return self.model_validate({key: getattr(self, key) for key in self.model_fields_set} | changes)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_unset=True)


class Edits(_Stored):
    """What the operator changed in the analysis. A filter that is set to None was switched off."""

    highpass: tuple[float, int] | None = None  # cutoff in Hz, and order
    lowpass: tuple[float, int] | None = None
    dipole: tuple[float, float] | None = None
    bad_channels: tuple[str, ...] = ()
    good_channels: tuple[str, ...] = ()

    def of_channels(self) -> "Edits":
        """Another protocol brings its own windows and filters. A channel that was bad stays so."""
        return Edits(bad_channels=self.bad_channels, good_channels=self.good_channels)


class StreamOptions(_Stored):
    """What `watch` was told about its stream."""

    unit: str | None = None
    trigger_channel: str | None = None
    trigger_mask: int | None = None
    source_id: str | None = None
    stream_delay: float | None = None
    trigger_coding: TriggerCoding | None = None
    rate: float | None = None


class Ending(NamedTuple):
    how: How
    why: str = ""
    unsafe: str | None = None  # what the operator must switch off


class StoredEnding(_Stored):
    time: str
    how: How
    why: str = ""
    unsafe: str | None = None


class CountedStimuli(_Stored):
    block: str
    stimulus: str
    given: int
    reported: int | None


class EarlierDoses(_Stored):
    until_row: int
    doses: Doses
    thresholds: dict[str, Any] | None


class Manifest(_Stored):
    format: int
    subject: str | None = None
    simulated: bool = False
    protocol: str = "touch"  # the name that its file had
    stream: str | None = None
    started: str
    versions: dict[str, str] = Field(default_factory=dict)
    ended: StoredEnding | None = None
    edits: Edits = Edits()
    warnings: tuple[str, ...] = ()
    alarms: tuple[AlarmRecord, ...] = ()

    # Where other software stimulated
    reading: StreamOptions | None = None
    delay: float | None = None

    # Where rigctl did
    seed: int | None = None
    most_trials: int | None = None
    scripted: bool = False  # a script chose and timed the trials
    blocks: tuple[str, ...] = ()
    doses: Doses = Field(default_factory=dict)
    design: dict[str, str] | None = None  # the first release did not store it
    wiring: dict[str, str] | None = None
    thresholds: dict[str, Any] | None = None
    thresholds_file: str | None = None  # in the folder, if it is not the first
    earlier_doses: tuple[EarlierDoses, ...] = ()
    pain_levels: tuple[PainLevel, ...] = ()
    pain_files: tuple[str, ...] = ()  # where a later search may have added to them
    accounts: int = 0  # of pulses
    devices: dict[str, str | None] = Field(default_factory=dict)
    real_time: bool = False
    counts: tuple[CountedStimuli, ...] = ()
    simulated_sensors: str | None = None
    simulated_ideal: bool = True  # as every participant of the first release was
    simulated_noise: str | None = None

    @property
    def has_plan(self) -> bool:
        """Whether rigctl gave the stimuli."""
        return self.seed is not None
