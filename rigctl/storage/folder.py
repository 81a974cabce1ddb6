"""The session folder."""

import contextlib
import datetime
import functools
import json
import platform
from collections.abc import Collection, Iterator
from importlib import metadata
from pathlib import Path
from typing import Self

from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.document import FORMAT
from rigctl.protocol.reading.fields import file_name
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import Thresholds
from rigctl.stimulation.messages import Ended, alarm_text

from . import names
from .background import BackgroundWriter
from .log import Log
from .manifest import Ending, Manifest, StoredEnding
from .pulses import close_last_account
from .trial_log import store_rows, stored_trials
from .writing import missing_numbered, next_numbered, now, numbered_paths, require_known_format, write_json

_PACKAGES = ("rigctl", "mne", "numpy", "scipy", "numba", "pylsl", "pyserial")


def is_session(path: Path) -> bool:
    return (path / names.MANIFEST).exists()


class SessionFolder:
    def __init__(self, path: Path, manifest: Manifest, given: Collection[str] = ()) -> None:
        self.path, self.manifest, self._given = path, manifest, given

    # Both only once they are needed, since a folder that is only read may be sent to a cluster's workers.
    @functools.cached_property
    def _log(self) -> Log:
        return Log(self.path / names.LOG)

    @functools.cached_property
    def _writer(self) -> BackgroundWriter:
        return BackgroundWriter(self._save, inline=True)

    @classmethod
    def create(
        cls, path: Path, protocol: Protocol, rig: Rig, known: Thresholds | None = None, /, **facts: object
    ) -> Self:
        """With copies of the user's files. `facts` are keys of the manifest."""
        require_free(path)
        texts = {names.PROTOCOL: protocol.text, names.RIG: rig.text, **protocol.attachments}
        texts |= {names.THRESHOLDS: known.text} if known else {}
        versions = {name: metadata.version(name) for name in _PACKAGES}
        versions |= {"python": platform.python_version(), "system": platform.platform()}
        first = Manifest(format=FORMAT, started=now(), versions=versions, protocol=protocol.file)
        folder = cls(path, first.updated(ended=None, edits={}, warnings=(), **facts), tuple(texts))
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / names.MANIFEST).touch(exist_ok=False)  # of two sessions that start together, one gets it
            for name, text in texts.items():
                (path / name).write_text(text, encoding="utf-8")
            folder._save()
        except OSError as error:
            raise Refusal(f"Cannot write to {path}: {error.strerror}. Choose another --out.") from None
        return folder

    @classmethod
    def open(cls, path: Path) -> Self:
        if not is_session(path):
            cause = f"it has no {names.MANIFEST}" if path.exists() else "there is no such folder"
            raise Refusal(f"{path} is not a session folder: {cause}.")
        try:
            stored = json.loads((path / names.MANIFEST).read_text(encoding="utf-8"))
            require_known_format(stored["format"], path / names.MANIFEST)
            return cls(path, Manifest.model_validate(stored))
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = " ".join(str(error).split()[:30])
            raise Refusal(
                f"{path} is not a session folder: its {names.MANIFEST} cannot be read ({cause})."
            ) from None

    @property
    def simulated(self) -> bool:
        return self.manifest.simulated

    def protocol(self) -> Protocol:
        return Protocol.load(self.path / names.PROTOCOL)

    def rig(self) -> Rig:
        return Rig.load(self.path / names.RIG)

    def thresholds(self) -> dict[str, Thresholds]:
        """By the name of their file: those that it began with, and any that a resume brought."""
        return {path.name: Thresholds.load(path) for path in numbered_paths(self.path / names.THRESHOLDS)}

    def sensors(self) -> str | None:
        return str(path) if (path := self.path / names.SENSORS).exists() else None

    def recordings(self) -> list[Path]:
        """The first, then one for each time the session was resumed."""
        return [path for path in numbered_paths(self.path / names.RECORDING) if not _is_blank(path)]

    def next_recording(self) -> Path:
        return next_numbered(self.path / names.RECORDING)

    def warnings(self) -> list[str]:
        """What was noted while it ran, how it ended unless as planned, and what it has lost since."""
        return [*self.manifest.warnings, *self._remarks()]

    def _remarks(self) -> Iterator[str]:
        if (ended := self.manifest.ended) is None:
            yield "The session was cut off, by a crash or a power cut. Up to its last second may be missing."
        elif ended.how != "completed":
            yield f"The session {'was stopped' if ended.how == 'stopped' else 'failed'}: {ended.why}."
        first = self.path / names.RECORDING
        for path in (*missing_numbered(first), *filter(_is_blank, numbered_paths(first))):
            yield f"{path.name} is missing or empty, so any trial that it held is not analysed."

    def write_in_background(self) -> None:
        """From now until the end, neither `log` nor `update_soon` waits for the disk."""
        self._log = Log(self._log.path, inline=False)
        self._writer = BackgroundWriter(self._save, inline=False)

    def update(self, **facts: object) -> None:
        self.manifest = self.manifest.updated(**facts)
        self._save()

    def update_soon(self, **facts: object) -> None:
        self.manifest = self.manifest.updated(**facts)
        self._writer.note_change()

    def end(self, ending: Ending) -> None:
        why = f": {ending.why}" if ending.why else ""
        self.log(f"session {ending.how}{why}. {ending.unsafe or ''}")
        self.finish_writing()
        self.update(ended=StoredEnding(time=now(), **ending._asdict()))

    def finish_writing(self) -> None:
        self._writer.finish()
        self._log.finish()

    def log(self, text: str) -> None:
        self._log.add(text)

    def entries(self) -> list[tuple[str, str]]:
        return Log(self.path / names.LOG).entries()

    def discard(self) -> None:
        """Frees the name of a session that was refused before it gave a pulse or recorded a sample."""
        self.finish_writing()
        ours = (names.MANIFEST, names.LOG, names.EVENTS, names.PULSES, names.SENSORS, names.RECORDING)
        with contextlib.suppress(OSError):
            for name in (*self._given, *ours):
                (self.path / name).unlink(missing_ok=True)
            self.path.rmdir()  # unless somebody has put something else there

    def _save(self) -> None:
        write_json(self.path / names.MANIFEST, self.manifest.as_json())


def _is_blank(recording: Path) -> bool:
    """As a power cut or a full disk leaves one that had just been begun."""
    with recording.open("rb") as file:
        return not file.read(5)[4:].strip(b"\0")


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
    if is_session(path) and (folder := SessionFolder.open(path)).manifest.ended is None:
        with contextlib.suppress(OSError, Refusal):  # whoever opens the folder next tries again
            close_last_account(path)
            store_rows(path, stored_trials(path))
        unsafe = alarm_text(ended.unreached) if ended.unreached else None
        why = ended.fault or "the session process died"
        folder.end(Ending("stopped" if ended.by_participant else "failed", why, unsafe))
