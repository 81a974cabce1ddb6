"""The thresholds file of one participant."""

import datetime
from pathlib import Path

from rigctl.errors import Refusal
from rigctl.protocol.cues import Dose
from rigctl.protocol.pain import Pain, found_earlier
from rigctl.protocol.thresholds import Hurt, SiteThresholds, Thresholds, default_file, thresholds_text
from rigctl.storage.log import Log
from rigctl.storage.writing import replace_text


class Store:
    """Keeps what the file holds for other sites. A value that is replaced goes into the log beside it."""

    def __init__(self, path: Path, subject: str, simulated: bool) -> None:
        self.path, self._subject, self._simulated = path, subject, simulated
        old = Thresholds.load(path) if path.exists() else None
        if old and (old.subject, old.simulated) != (subject, simulated):
            whose = f'{"simulated" if old.simulated else "real"} thresholds of "{old.subject}"'
            raise Refusal(f"{path} holds the {whose}, and these would not be. Choose another --out.")
        self._sites = dict(old.sites) if old else {}
        self.pain = Pain([old, found_earlier(subject, simulated)])  # as known before this search
        self._log = Log(path.with_suffix(".log.tsv"))
        self.log(f"{'simulated ' if simulated else ''}threshold search for {subject}")
        if error := self._log.finish():
            raise Refusal(f"Cannot write beside {path}: {error.strerror}. Choose another --out.")

    def log(self, text: str) -> None:
        self._log.add(text)

    def save(self, site: str, key: str, value: float, stimulator: str, width: float | None) -> None:
        setting = {"date": datetime.date.today(), "stimulator": stimulator, "width": width}
        kept = old = self._sites.get(site, SiteThresholds())
        earlier_pain = old.earlier_pain
        if any(getattr(old, name) != new for name, new in setting.items()):
            # Values from another day, stimulator or width would pass for today's. Their pain is still known.
            kept = SiteThresholds().model_copy(update={"hurt": old.hurt})
            if old.pain:
                earlier_pain += (Hurt.model_construct(date=old.date, current=old.pain, width=old.width),)
        if key == "pain":
            earlier_pain = tuple(pain for pain in earlier_pain if pain.width != width)
        if site in self._sites and (kept is not old or getattr(old, key) is not None):
            self.log(f"replaced: {thresholds_text(self._subject, self._simulated, {site: old})}")
        self._write(site, kept.model_copy(update={**setting, key: value, "earlier_pain": earlier_pain}))

    def save_hurt(self, dose: Dose) -> None:
        """Also in the file that every later search and session in this folder looks at."""
        level = (
            {"power": dose.power} if dose.kind == "tms" else {"current": dose.current, "width": dose.length}
        )
        old = self._sites.get(dose.site, SiteThresholds())
        pulse = Hurt.model_construct(date=datetime.date.today()).model_copy(update=level)
        self._write(dose.site, old.model_copy(update={"hurt": (*old.hurt, pulse)}))
        if (usual := default_file(self._subject, self._simulated)).resolve() != self.path.resolve():
            Store(usual, self._subject, self._simulated).save_hurt(dose)

    def _write(self, site: str, thresholds: SiteThresholds) -> None:
        self._sites[site] = thresholds
        replace_text(self.path, thresholds_text(self._subject, self._simulated, self._sites))
