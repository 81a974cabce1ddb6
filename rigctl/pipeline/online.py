"""Turns a growing recording into news."""

from collections.abc import Iterator
from dataclasses import replace

from rigctl_analysis.arrays import Array

from .averaging import AveragingRun, Pipeline
from .contrasts import contrast_conditions
from .methods import LiveSources
from .request import AnalysisRequest
from .results import Condition, Overview
from .summary import condition_names, overview_of, side_of_condition, summarise


class OnlineAnalysis:
    def __init__(self, job: AnalysisRequest) -> None:
        assert job.protocol.analysis
        self.pipeline = Pipeline(job)
        self._protocol, self._analysis = job.protocol, job.protocol.analysis
        self._shown: AveragingRun | None = None
        self._conditions: dict[str, Condition] = {}
        self._waveforms: dict[str, dict[str, Array]] = {}
        self._sources = self._new_sources()

    def warm_up(self) -> None:
        self.pipeline.current.averager.warm_up()
        self.pipeline.current.check.warm_up()

    def behind(self) -> float:
        """About how many recorded seconds are still to be analysed."""
        current = self.pipeline.current
        done = current.averager.samples_seen / current.averager.layout.sfreq
        return done * (1 / current.source.progress - 1)

    def news(self) -> Iterator[Condition | Overview]:
        """The average and its dipole come first. What is slower follows, and shows with the next trial."""
        self.pipeline.follow()
        current, known = self.pipeline.current, self._conditions
        if current is not self._shown:
            self._shown, self._sources = current, self._new_sources()
            known.clear()
            current.check.renew()
        presented = current.averager.presented
        changed = [
            n for n in condition_names(current) if n not in known or known[n].presented != presented[n]
        ]
        for name in changed:
            known[name] = replace(summarise(current, name), sources=self._waveforms.get(name, {}))
            yield known[name]
        if not changed:
            return
        yield overview_of(current, known)
        for title, contrast in contrast_conditions(self._analysis, known).items():
            if set(changed) & set(self._analysis.contrasts[title].weights(known) or ()):
                yield contrast
        current.check.renew()
        for name in changed:
            if (average := known[name].average) is not None:
                side, trials = side_of_condition(self._protocol, name), known[name].accepted
                self._waveforms[name] = self._sources.update(
                    name, side, average, trials, current.check.fitter
                )

    def _new_sources(self) -> LiveSources:
        averager = self.pipeline.current.averager
        return LiveSources(self._analysis, averager.info, averager.layout.times)
