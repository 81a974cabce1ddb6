"""Who is in the group, and where their data are."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs, open_inputs
from rigctl.protocol.fields import file_name
from rigctl.protocol.protocol import Protocol
from rigctl.storage.folder import SessionFolder

from ...acquisition.aligned.split_files import without_later_parts
from ..bids import BidsRequest, entities, find_recordings, is_bids, open_recording
from ..parallel import Trouble, attempt


@dataclass(frozen=True, kw_only=True)
class Member:
    subject: str
    origin: Path
    protocol: Protocol
    stored: AnalysisInputs | None = None  # without it, `origin` holds averages already

    @property
    def name(self) -> str:
        """It suits a folder."""
        return file_name(self.subject)


def find_members(sources: Sequence[Path], protocol: Protocol | None) -> tuple[list[Member], dict[str, str]]:
    """The members, and why each other source is left out."""
    members: dict[str, Member] = {}
    left_out = {}
    paths = without_later_parts([path.resolve() for source in sources for path in _sessions_in(source)])
    for origin, opener in (pair for path in paths for pair in _openers(path, protocol)):
        if isinstance(member := attempt(opener), Trouble):
            left_out[str(origin)] = member.why
        elif (first := members.setdefault(member.name.casefold(), member)).origin != member.origin:
            left_out[str(origin)] = (
                f"Participant {member.name} is in the group already, from {first.origin}. "
                "The tests need each person once."
            )
    plans = Counter(_plan(member) for member in members.values())
    usual = max(plans, key=plans.__getitem__, default=None)
    for member in members.values():
        if _plan(member) != usual:
            left_out[str(member.origin)] = (
                "Its conditions or its [analysis] differ from the others'. Give one --protocol for all."
            )
    return sorted((m for m in members.values() if _plan(m) == usual), key=lambda m: m.name), left_out


def _sessions_in(source: Path) -> list[Path]:
    """A folder of sessions stands for them all."""
    is_one = (source / "session.json").exists() or is_bids(source)
    return [source] if is_one else sorted(path.parent for path in source.glob("*/session.json")) or [source]


def _plan(member: Member) -> str:
    return repr((sorted(member.protocol.conditions()), member.protocol.analysis))


def _openers(source: Path, protocol: Protocol | None) -> Iterator[tuple[Path, Callable[[], Member]]]:
    recordings = attempt(partial(find_recordings, source)) if is_bids(source) else None
    if isinstance(recordings, dict):
        yield from ((runs[0], partial(_from_bids, runs, protocol)) for runs in recordings.values())
    else:
        yield source, partial(_from_path, source, protocol)


def _from_bids(runs: list[Path], protocol: Protocol | None) -> Member:
    stored = open_recording(runs, protocol)
    if isinstance(stored.job, BidsRequest) and stored.job.lacks_events():
        raise Refusal(f"It has none of the events that {stored.job.protocol.file} names.")
    return _member(entities(runs[0])["sub"], runs[0], stored)


def _from_path(source: Path, protocol: Protocol | None) -> Member:
    if is_bids(source):
        find_recordings(source)  # says why there are none
    folder = SessionFolder.open(source) if (source / "session.json").exists() else None
    subject = (folder and folder.manifest.get("subject")) or (
        source.stem if source.is_file() else source.name
    )
    if not (source / "average-ave.fif").exists() or (folder and folder.recordings()):
        return _member(subject, source, open_inputs(source, protocol))
    if not (protocol or folder):
        raise Refusal("It holds averages, but does not say what to compare. Give --protocol.")
    protocol = protocol or Protocol.load(source / "protocol.toml")
    if not protocol.analysis:
        raise Refusal(f"{protocol.file} has no [analysis]. Give a --protocol that has.")
    return Member(subject=subject, origin=source, protocol=protocol)


def _member(subject: str, origin: Path, stored: AnalysisInputs) -> Member:
    stored.job.settings()  # refuses a protocol with no analysis
    return Member(
        subject=subject, origin=origin, protocol=stored.job.protocol, stored=replace(stored, others={})
    )
