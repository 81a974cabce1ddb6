"""One recording of a BIDS dataset, with the events of its table."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import mne

from rigctl.acquisition.aligned.raw_recording import RawRecording
from rigctl.acquisition.aligned.recording import Marker, ReadOptions, Recording
from rigctl.acquisition.aligned.recordings import Chain
from rigctl.acquisition.description import SIMULATED
from rigctl.acquisition.markers import Legend
from rigctl.errors import Refusal
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol
from rigctl_analysis.averaging import BadSpan

_Row = dict[str, str]


def entities(file: Path) -> dict[str, str]:
    return dict(part.partition("-")[::2] for part in file.name.split("_")[:-1])


@dataclass(frozen=True, kw_only=True)
class BidsRequest(AnalysisRequest):
    """Takes its events from events.tsv, unless a trigger channel is named or there is no such file."""

    simulated: bool = False

    def open(self) -> Recording:
        parts = [self._open(file) for file in self.recordings]
        return parts[0] if len(parts) == 1 else Chain(parts, [file.name for file in self.recordings])

    def lacks_events(self) -> bool:
        """Whether its tables show that it is of another task."""
        tables = [rows for file in self.recordings if (rows := _event_rows(file)) is not None]
        return bool(tables) and not any(_stimulus_of(row, self.protocol) for rows in tables for row in rows)

    def _open(self, file: Path) -> Recording:
        raw, rows = _read_raw(file), None if self.reading.trigger_channel else _event_rows(file)
        if self.simulated:
            raw.info["description"] = SIMULATED
        if rows is None:
            largest = max(stimulus.code or 0 for stimulus in self.protocol.stimuli.values())
            return RawRecording(raw, replace(self.reading, wants_triggers=largest > 0, largest_code=largest))
        return _TableSource(raw, replace(self.reading, wants_triggers=False), rows, self.protocol)


class _TableSource(RawRecording):
    def __init__(
        self, raw: mne.io.BaseRaw, reading: ReadOptions, rows: list[_Row], protocol: Protocol
    ) -> None:
        super().__init__(raw, reading)
        self._protocol = protocol
        self._rows = [row for row in rows if not row.get("trial_type", "").casefold().startswith("bad")]
        has_blocks = all({"block", "stimulus"} <= row.keys() for row in self._rows if "value" in row)
        if has_blocks and not any(stimulus.marker for stimulus in protocol.stimuli.values()):
            # A lost trial has no code, so those that have one come last and prevail.
            named = sorted((row for row in self._rows if "stimulus" in row), key=lambda row: "value" in row)
            if codes := {row["stimulus"]: _code(row) or 0 for row in named}:
                self.legend = Legend(
                    codes=codes, sends_codes=False, channel=None, mask=None, shortest_interval=1
                )

    def _annotations(self) -> tuple[list[Marker], list[BadSpan]]:
        return list(self._marks()), super()._annotations()[1]

    def _marks(self) -> Iterator[Marker]:
        for row in self._rows:
            if (sample := round(float(row["onset"]) * self.info["sfreq"])) < 0:
                continue
            if self.legend and "stimulus" in row:
                yield Marker(sample, f"{row.get('block')}/{row['stimulus']}", True, row.get("lost"))
            elif name := _stimulus_of(row, self._protocol):
                stimulus = self._protocol.stimuli[name]
                yield Marker(sample, stimulus.marker or str(stimulus.code), False, row.get("lost"))
            else:
                yield Marker(sample, row.get("trial_type") or row.get("value", ""))


def _stimulus_of(row: _Row, protocol: Protocol) -> str | None:
    """By its marker, else by its name, else by its code."""
    texts, stimuli = [row[key] for key in ("stimulus", "trial_type", "value") if key in row], protocol.stimuli
    matches = (
        *(name for name, stimulus in stimuli.items() if stimulus.marker in texts),
        *(text for text in texts if text in stimuli),
        *(name for name, stimulus in stimuli.items() if stimulus.code and stimulus.code == _code(row)),
    )
    return matches[0] if matches else None


def _code(row: _Row) -> int | None:
    text = row.get("value", "").removesuffix(".0")
    return int(text) if text.isdecimal() else None


def _event_rows(file: Path) -> list[_Row] | None:
    """Without the cells that are n/a."""
    stem = "_".join(f"{key}-{label}" for key, label in entities(file).items() if key != "split")
    if not (path := file.with_name(f"{stem}_events.tsv")).exists():
        return None
    try:
        table = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines(), delimiter="\t")
        rows = [{key: text for key, text in row.items() if text and text != "n/a"} for row in table]
        return sorted((row for row in rows if "onset" in row), key=lambda row: float(row["onset"]))
    except (OSError, ValueError, csv.Error) as error:
        raise Refusal(f"{path} cannot be read as a table of events: {error}.") from None


def _read_raw(file: Path) -> mne.io.BaseRaw:
    import mne_bids  # slow to import, and `analyze` asks of every source whether it is BIDS

    try:
        return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(file, check=False), verbose="error")
    except Exception as error:  # the readers have no one error for a bad file
        raise Refusal(f"{file} cannot be read as BIDS: {' '.join(str(error).split()[:60])}") from None
