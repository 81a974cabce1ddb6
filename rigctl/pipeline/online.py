"""Turns a growing recording into news: averages, dipoles and source waveforms."""

from collections.abc import Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rigctl.protocol.analysis.averaging import Analysis
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import EpochWindows
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.forward import SphereForward
from rigctl_analysis.inverse import Average, DipoleFitter, WhitenedForward, fit_steps, is_named, modalities

from .averaging import AveragingRun, Pipeline
from .components import refiltered
from .head import HeadMovement, head_movement
from .methods.steps import STIMULATED_SIDES, side_of_condition, steps_of
from .request import AnalysisRequest
from .results import Condition, Overview
from .summary import condition_names, contrast_conditions, overview_of, summarise_condition

_FEWEST_TRIALS = 10
_GROWTH = 1.25
_HEAD_PERIOD = 0.25  # seconds


class OnlineAnalysis:
    """With `background`, source models are fitted there, so that no trial waits for one."""

    def __init__(self, job: AnalysisRequest, background: Executor | None = None) -> None:
        assert job.protocol.analysis
        self._background = background
        self.pipeline = Pipeline(job, live=True)
        self._protocol, self._analysis = job.protocol, job.protocol.analysis
        self._shown: AveragingRun | None = None
        self._conditions: dict[str, Condition] = {}
        self._waveforms: dict[str, dict[str, Array]] = {}
        self._sources = self._new_sources()
        self._head: HeadMovement | None = None  # as the last overview had it
        self._head_told = 0

    def warm_up(self) -> None:
        self.pipeline.current.head.warm_up()
        self.pipeline.current.averager.warm_up()
        self.pipeline.current.check.warm_up()

    def behind(self) -> float:
        """About how many recorded seconds are still to be analysed."""
        current = self.pipeline.current
        done = current.averager.epocher.samples_seen / current.averager.layout.sfreq
        return done * (1 / current.recording.progress - 1)

    def news(self) -> Iterator[Condition | Overview | HeadMovement]:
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
            condition = summarise_condition(current, name, self._sources.weights(name))
            known[name] = replace(condition, sources=self._waveforms.get(name, {}))
            yield known[name]
        if not changed:
            yield from self._head_news(current)
            return
        yield self._overview(current)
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

    def _overview(self, current: AveragingRun) -> Overview:
        overview = overview_of(current, self._conditions)
        self._head, self._head_told = overview.head, current.head.samples
        return overview

    def _head_news(self, current: AveragingRun) -> Iterator[Overview | HeadMovement]:
        """Also between trials. A whole overview goes out only when an alarm or the verdict would change."""
        if abs(current.head.samples - self._head_told) < _HEAD_PERIOD * current.averager.layout.sfreq:
            return
        before, self._head_told = self._head, current.head.samples
        if head := head_movement(current):
            is_alike = before and (before.is_away, before.is_unseen) == (head.is_away, head.is_unseen)
            yield head if is_alike else self._overview(current)

    def _new_sources(self) -> "LiveSources":
        return LiveSources(self._analysis, self.pipeline.current.averager.layout, self._background)


@dataclass(frozen=True)
class _Fitted:
    nave: int
    head: SphereForward  # a new one means other bad channels, or a moved head
    labels: list[str]
    weights: Array  # (waveforms, all channels)
    axes: dict[str, Array]


class LiveSources:
    """Follows the sources of a growing average. Between fits the waveforms are one matrix product."""

    def __init__(self, methods: Analysis, layout: EpochWindows, background: Executor | None = None) -> None:
        self._background = background
        self._coming: dict[str, Future[_Fitted]] = {}
        self._methods, self._times = methods, layout.times
        self._filtered = partial(refiltered, analysis=methods, layout=layout)
        steps = steps_of(methods.sources) if methods.sources else []
        self._steps = [replace(step, unnamed=0) for step in steps]  # that search would delay the next trial
        self._fitted: dict[str, _Fitted] = {}
        self._space: tuple[DipoleFitter, WhitenedForward] | None = None

    def weights(self, condition: str) -> dict[str, Array]:
        """On the channels, of each named waveform of the last fit."""
        last = self._fitted.get(condition)
        rows = zip(last.labels, last.weights, strict=True) if last else ()
        return {label: row for label, row in rows if is_named(label)}

    def update(
        self, condition: str, side: str | None, average: Array, nave: int, fitter: DipoleFitter | None
    ) -> dict[str, Array]:
        """Waveforms in A·m by name, or none while the model cannot be fitted."""
        if not self._steps or fitter is None or nave < _FEWEST_TRIALS:
            return {}
        if condition in self._coming and self._coming[condition].done():
            self._fitted[condition] = self._coming.pop(condition).result()
        last = self._fitted.get(condition)
        if last is None or last.head is not fitter.model or not last.nave <= nave < last.nave * _GROWTH:
            refit = partial(self._refit, side, average, nave, fitter, last)
            if not self._background:
                last = self._fitted[condition] = refit()
            elif condition not in self._coming:
                self._coming[condition] = self._background.submit(refit)
        if last is None or not np.isin(last.head.picks, fitter.model.picks).all():  # one has gone bad since
            return {}
        used = last.weights.any(axis=0)  # a bad channel may hold anything
        waveforms = zip(last.labels, self._filtered(last.weights[:, used] @ average[used]), strict=True)
        return {label: waveform for label, waveform in waveforms if is_named(label)}

    def _refit(
        self, side: str | None, average: Array, nave: int, fitter: DipoleFitter, last: _Fitted | None
    ) -> _Fitted:
        try:
            data = Average(self._filtered(average), self._times, nave)
            fit = fit_steps(self._space_of(fitter), data, self._steps, STIMULATED_SIDES.get(side))
        except (AnalysisError, np.linalg.LinAlgError):  # the final analysis says why
            return _Fitted(nave, fitter.model, [], np.empty((0, len(average))), {})
        rows = np.concatenate([source.placed.axes for source in fit.sources.values()])
        axes = dict(zip(fit.labels, rows, strict=True))
        # A waveform must not turn over on the screen because another of its peaks has become the largest.
        before = last.axes if last and last.nave >= 4 * _FEWEST_TRIALS else {}
        signs = np.array(
            [[-1.0 if axis @ before.get(label, axis) < 0 else 1.0] for label, axis in axes.items()]
        )
        return _Fitted(
            nave, fitter.model, fit.labels, signs * fit.weights, dict(zip(axes, signs * rows, strict=True))
        )

    def _space_of(self, fitter: DipoleFitter) -> WhitenedForward:
        if self._space is None or self._space[0] is not fitter:
            model, modality = fitter.model, self._methods.chosen_modality or fitter.model.modality
            kinds = modalities(modality)
            heads = [
                model if k == model.modality else SphereForward(model.info, model.sphere, k) for k in kinds
            ]
            self._space = fitter, WhitenedForward(heads, fitter.noise)
        return self._space[1]
