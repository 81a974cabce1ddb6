"""The session folder."""

import contextlib
import datetime
import functools
import json
import platform
from collections.abc import Collection
from importlib import metadata
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from rigctl.errors import Refusal
from rigctl.protocol.fields import file_name
from rigctl.stimulation.messages import Ended, alarm_text

from .background import BackgroundWriter
from .log import Log
from .pulses import PULSES, complete_accounts
from .trial_log import EVENTS, store_rows, stored_trials
from .writing import FORMAT, next_numbered, now, numbered_paths, require_known_format, write_json

_RECORDING = "recording.xdf"
_PACKAGES = ("rigctl", "mne", "numpy", "scipy", "numba", "pylsl", "pyserial")


class Ending(NamedTuple):
    how: Literal["completed", "stopped", "failed"]
    why: str = ""
    unsafe: str | None = None  # what the operator must switch off


class SessionFolder:
    def __init__(self, path: Path, manifest: dict[str, Any], given: Collection[str] = ()) -> None:
        self.path, self.manifest, self._given = path, manifest, given

    # Both only once they are needed, since a folder that is only read may be sent to a cluster's workers.
    @functools.cached_property
    def _log(self) -> Log:
        return Log(self.path / "log.tsv")

    @functools.cached_property
    def _writer(self) -> BackgroundWriter:
        return BackgroundWriter(self._save, inline=True)

    @classmethod
    def create(cls, path: Path, texts: dict[str, str], **facts: object) -> Self:
        """`texts` are the user's files, by the name they get in the folder."""
        require_free(path)
        versions = {name: metadata.version(name) for name in _PACKAGES}
        manifest = {
            "format": FORMAT,
            **facts,
            "started": now(),
            "versions": {**versions, "python": platform.python_version(), "system": platform.platform()},
            "ended": None,
            "edits": {},
            "warnings": [],
        }
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / "session.json").touch(exist_ok=False)  # of two sessions that start together, one gets it
            for name, text in texts.items():
                (path / name).write_text(text, encoding="utf-8")
            write_json(path / "session.json", manifest)
        except OSError as error:
            raise Refusal(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None
        return cls(path, manifest, tuple(texts))

    @classmethod
    def open(cls, path: Path) -> Self:
        if not (path / "session.json").exists():
            cause = "it has no session.json" if path.exists() else "there is no such folder"
            raise Refusal(f"{path} is not a session folder: {cause}.")
        try:
            manifest = json.loads((path / "session.json").read_text(encoding="utf-8"))
            found = manifest["format"]
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise Refusal(
                f"{path} is not a session folder: its session.json cannot be read ({error})."
            ) from None
        require_known_format(found, path / "session.json")
        return cls(path, manifest)

    @property
    def simulated(self) -> bool:
        return bool(self.manifest.get("simulated"))

    def warnings(self) -> list[str]:
        """The alarms that were raised while it ran, and how it ended unless that was as planned."""
        ended, warnings = self.manifest["ended"], list(self.manifest["warnings"])
        if ended is None:
            warnings.append(
                "The session was cut off, by a crash or a power cut. Up to its last second may be missing."
            )
        elif ended["how"] != "completed":
            warnings.append(
                f"The session {'was stopped' if ended['how'] == 'stopped' else 'failed'}: {ended['why']}."
            )
        return warnings

    def recordings(self) -> list[Path]:
        """The first, then one for each time the session was resumed."""
        return numbered_paths(self.path / _RECORDING)

    def next_recording(self) -> Path:
        return next_numbered(self.path / _RECORDING)

    def write_in_background(self) -> None:
        """From now until the end, neither `log` nor `update_soon` waits for the disk."""
        self._log = Log(self._log.path, inline=False)
        self._writer = BackgroundWriter(self._save, inline=False)

    def update(self, **facts: object) -> None:
        self.manifest = self.manifest | facts
        self._save()

    def update_soon(self, **facts: object) -> None:
        self.manifest = self.manifest | facts
        self._writer.note_change()

    def end(self, ending: Ending, **facts: object) -> None:
        why = f": {ending.why}" if ending.why else ""
        self.log(f"session {ending.how}{why}. {ending.unsafe or ''}")
        self.finish_writing()
        self.update(ended={"time": now(), **ending._asdict()}, **facts)

    def finish_writing(self) -> None:
        self._writer.finish()
        self._log.finish()

    def log(self, text: str) -> None:
        self._log.add(text)

    def entries(self) -> list[tuple[str, str]]:
        return Log(self.path / "log.tsv").entries()

    def discard(self) -> None:
        """Frees the name of a session that was refused before it gave a pulse or recorded a sample."""
        self.finish_writing()
        ours = ("session.json", "log.tsv", EVENTS, PULSES, "sensors.fif", _RECORDING)
        with contextlib.suppress(OSError):
            for name in (*self._given, *ours):
                (self.path / name).unlink(missing_ok=True)
            self.path.rmdir()  # unless somebody has put something else there

    def _save(self) -> None:
        write_json(self.path / "session.json", self.manifest)


def require_free(path: Path) -> None:
    try:
        taken = path.exists() and (not path.is_dir() or any(path.iterdir()))
    except OSError as error:
        raise Refusal(f"Cannot use {path}: {error.strerror}. Choose another --out.") from None
    if taken:
        raise Refusal(f"{path} exists already, and a session is never overwritten. Choose another --out.")


def default_path(subject: str, protocol_file: str) -> Path:
    parts = (subject, Path(protocol_file).stem, datetime.datetime.now().strftime("%Y%m%d-%H%M%S"))
    return Path("sessions", "_".join(map(file_name, parts)))


def end_for_a_lost_session(path: Path, ended: Ended) -> None:
    """The stimulation process stores its last pulses and why the session ended, when that no longer can."""
    if (path / "session.json").exists() and (folder := SessionFolder.open(path)).manifest["ended"] is None:
        with contextlib.suppress(OSError, Refusal):  # whoever opens the folder next tries again
            complete_accounts(path)
            store_rows(path, stored_trials(path))
        how: Literal["stopped", "failed"] = "stopped" if ended.by_participant else "failed"
        unsafe = alarm_text(ended.unreached) if ended.unreached else None
        folder.end(Ending(how, ended.fault or "the session process died", unsafe))
