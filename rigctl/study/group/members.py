"""Who is in the group, and where their data are."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mne

from rigctl.acquisition.options import ReadOptions
from rigctl.acquisition.vendor_files import without_later_parts
from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs, open_inputs
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.fields import file_name
from rigctl.storage import names
from rigctl.storage.folder import SessionFolder, is_session

from ..bids import BidsRequest, entities, find_recordings, is_bids, open_recording
from ..parallel import Trouble, attempt


@dataclass(frozen=True, kw_only=True)
class Member:
    subject: str
    origin: Path
    protocol: Protocol
    stored: AnalysisInputs | None = None  # without it, `origin` holds averages already
    other_filters: tuple[float, ...] = ()  # the cutoffs of those averages that are not the protocol's

    @property
    def name(self) -> str:
        """The subject's ID, in a form that can name a folder."""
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
                "Its conditions, its [analysis] or the filters and window that its operator set differ from "
                "the others'. Give one --protocol for all."
            )
    return sorted((m for m in members.values() if _plan(m) == usual), key=lambda m: m.name), left_out


def _sessions_in(source: Path) -> list[Path]:
    """A folder of sessions stands for them all."""
    is_one = is_session(source) or is_bids(source)
    return (
        [source] if is_one else sorted(path.parent for path in source.glob(f"*/{names.MANIFEST}")) or [source]
    )


def _plan(member: Member) -> str:
    """All that must be the same in everybody, as it was really applied."""
    stated = AnalysisRequest(protocol=member.protocol, recordings=(), reading=ReadOptions())
    settings = (member.stored.job if member.stored else stated).settings()
    applied = [settings.highpass, settings.lowpass, settings.dipole, *member.other_filters]
    return repr((sorted(member.protocol.conditions()), member.protocol.analysis, applied))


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
    folder = SessionFolder.open(source) if is_session(source) else None
    subject = (folder and folder.manifest.subject) or (source.stem if source.is_file() else source.name)
    if not (source / names.AVERAGES).exists() or (folder and folder.recordings()):
        return _member(subject, source, open_inputs(source, protocol))
    if not (protocol or folder):
        raise Refusal("It holds averages, but does not say what to compare. Give --protocol.")
    protocol = protocol or SessionFolder.open(source).protocol()
    if not protocol.analysis:
        raise Refusal(f"{protocol.file} has no [analysis]. Give a --protocol that has.")
    info, analysis = mne.io.read_info(source / names.AVERAGES, verbose="error"), protocol.analysis
    bands = ((info["highpass"], analysis.highpass), (info["lowpass"], analysis.lowpass))
    other = tuple(
        found for found, band in bands if band and not math.isclose(found, band.cutoff, rel_tol=1e-4)
    )
    return Member(subject=subject, origin=source, protocol=protocol, other_filters=other)


def _member(subject: str, origin: Path, stored: AnalysisInputs) -> Member:
    stored.job.settings()  # refuses a protocol with no analysis
    return Member(
        subject=subject, origin=origin, protocol=stored.job.protocol, stored=replace(stored, others={})
    )
