"""A session or an analysed recording, as MNE objects and tables."""

import atexit
import functools
import json
import shutil
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from rigctl.errors import Refusal
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.offline import accepted_epochs, trial_outcomes
from rigctl.protocol.reading.spelling import nearest
from rigctl.storage import names
from rigctl.storage.trial_log import TrialRow, complete, read_rows, stored_trials
from rigctl.storage.writing import require_known_format
from rigctl.study.export.continuous import annotations_of, read_continuous
from rigctl_analysis.averaging import Outcome

from .arguments import in_python_words, text_of

if TYPE_CHECKING:
    import pandas as pd


def scratch_folder() -> Path:
    """It lasts as long as this process, since an MNE object may read from it at any time."""
    folder = tempfile.mkdtemp(prefix="rigctl-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class Session:
    """A recording with its trials and results. `read_session`, `analyze` and `simulate` each return one.

    Everything is in SI units, and time zero is the stimulus at the skin. Nothing here changes the folder.

    Attributes
    ----------
    path : pathlib.Path
        The folder that holds the results.
    """

    def __init__(
        self,
        path: Path,
        inputs: Callable[[], AnalysisInputs] | None,
        *,
        trials_in: Path | None = None,
        outcomes: tuple[Sequence[Outcome], float] | None = None,
    ) -> None:
        self.path, self._trials_in, self._outcomes = path, trials_in or path, outcomes
        self._inputs = functools.cache(inputs) if inputs else None
        self._raw: mne.io.BaseRaw | None = None

    def __repr__(self) -> str:
        if not (self.path / names.RESULTS).exists():
            return f"<rigctl.Session in {self.path}, with no results>"
        results = self.results
        counts = ", ".join(
            f"{name}: {own.get('accepted', '?')}" for name, own in results["conditions"].items()
        )
        return f"<rigctl.Session in {self.path}{', simulated' * results['simulated']} | {counts}>"

    @property
    def results(self) -> dict[str, Any]:
        """The content of results.json: the verdict, warnings, and each condition's counts and dipole.

        Its keys name their units, as in `results["conditions"][name]["dipole"]["position_mm"]`.
        """
        path = self._stored(names.RESULTS, "results")
        try:
            results: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
            require_known_format(results["format"], path)
        except (ValueError, KeyError, TypeError):
            raise Refusal(f"{path} cannot be read as rigctl wrote it. Analyse the recording again.") from None
        return results

    @property
    def events(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each stimulus, and the columns of events.tsv.

        `onset` is in seconds from the first sample. `outcome` is "accepted", or why the trial was left out.
        For somebody else's recording the columns are `onset`, `trial_type`, `sample` and `outcome`.
        """
        import pandas as pd

        if (self._trials_in / names.MANIFEST).exists():
            rows = stored_trials(self._trials_in)
        else:
            rows = read_rows(path) if (path := self._trials_in / names.EVENTS).exists() else []
        if rows and self.path != self._trials_in:  # the table has what became of them in the first signal
            rows = [replace(row, outcome=None, sample=None, recorded=None) for row in rows]
            outcomes, sfreq = self._found() if self._inputs else ((), 1.0)
            complete(rows, outcomes, None, sfreq)
        if rows or not (self._outcomes or self._inputs):
            if not rows:
                raise Refusal(f"{self.path} has no table of events. `rigctl.analyze` gives a recording's.")
            return pd.DataFrame(map(asdict, rows), columns=[field.name for field in fields(TrialRow)])
        outcomes, sfreq = self._found()
        found = [(o.event.sample / sfreq, o.event.condition, o.event.sample, o.verdict) for o in outcomes]
        return pd.DataFrame(found, columns=["onset", "trial_type", "sample", "outcome"])

    def raw(self) -> mne.io.BaseRaw:
        """The recording as an `mne.io.Raw`: unfiltered, with an annotation for each stimulus and gap.

        A stimulus is annotated with its condition, such as "attend/standard", or with "lost". The samples
        are read from a temporary file, so call `load_data()` before you filter them.
        """
        if self._raw is None:
            with in_python_words():
                raw, table, _ = read_continuous(self._open(), scratch_folder(), lambda _: None)
            self._raw = raw.set_annotations(annotations_of(table), verbose="error")
        return self._raw.copy()

    def epochs(self) -> mne.Epochs:
        """The accepted trials as `mne.Epochs`, filtered, referenced and baselined as for the averages.

        Select a condition by its name, as in `epochs["attend/standard"]`. Where rigctl gave the stimuli,
        `metadata` has each trial's row of `events`. The recording is read again, into memory.
        """
        with in_python_words():
            epochs, outcomes, sfreq = accepted_epochs(self._open().job)
        if epochs is None:
            raise Refusal(f"None of the {len(outcomes)} trials was accepted. `events` gives the reasons.")
        self._outcomes = outcomes, sfreq
        keys = [outcome.event.key for outcome in outcomes if outcome.reason is None]
        if self._open().rows and None not in keys:
            with mne.use_log_level("error"):
                epochs.metadata = self.events.reindex(keys).reset_index(drop=True)
        return epochs

    def evokeds(self) -> list[mne.Evoked]:
        """The stored averages, as a list of `mne.Evoked`. Each has its condition's name as `comment`."""
        return list(mne.read_evokeds(self._stored(names.AVERAGES, "average"), verbose="error"))

    def evoked(self, condition: str) -> mne.Evoked:
        """The stored average of one condition or contrast, such as "attend/standard", as an `mne.Evoked`."""
        evokeds, contrasts = self.evokeds(), self.path / names.CONTRAST_AVERAGES
        evokeds += mne.read_evokeds(contrasts, verbose="error") if contrasts.exists() else []
        by_name = {evoked.comment: evoked for evoked in evokeds}
        if text_of("condition", condition) not in by_name:
            raise Refusal(f'There is no average of "{condition}". {nearest(condition, by_name)}')
        return by_name[condition]

    def noise_cov(self) -> mne.Covariance:
        """The `mne.Covariance` of a single trial's baseline, with which the dipoles were fitted."""
        return mne.read_cov(self._stored(names.NOISE_COVARIANCE, "noise covariance"), verbose="error")

    def _found(self) -> tuple[Sequence[Outcome], float]:
        """What became of each trial, and the sampling rate."""
        if self._outcomes is None:
            with in_python_words():
                job = self._open().job
                self._outcomes = trial_outcomes(job) if job.recordings else ((), 1.0)
        return self._outcomes

    def _stored(self, name: str, what: str) -> Path:
        if not (self.path / name).exists():
            is_analysed = (self.path / names.RESULTS).exists()
            cure = (
                "`results` says why" if is_analysed else "`rigctl.analyze` makes the results of a recording"
            )
            raise Refusal(f"{self.path} holds no {what}: {cure}.")
        return self.path / name

    def _open(self) -> AnalysisInputs:
        if self._inputs is None:
            raise Refusal(f"{self.path} holds results, and no recording. Give that to `rigctl.analyze`.")
        return self._inputs()
