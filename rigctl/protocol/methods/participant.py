"""What belongs to one participant, and so comes from the command line and never from a protocol."""

from dataclasses import dataclass
from pathlib import Path

from .anatomy import Head


@dataclass(frozen=True, kw_only=True)
class Participant:
    head: Head | None = None
    bem: Path | None = None
    trans: Path | None = None
    freesurfer: Path | None = None
    skull: float | None = None  # S/m
    mni: bool = False
    atlas: Path | None = None
    atlas_labels: Path | None = None
    meg_session: Path | None = None

    @property
    def wants_coordinates(self) -> bool:
        return bool(self.mni or self.trans or self.atlas)
