"""Whether there is a response, and whether it has vanished: tests that may be read after every trial."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .epochs import EpochFilter
from .expectation import Expected, expected_courses, expected_fields, favouring, typical_course
from .noise import NoiseSum
from .referencing import Projectors
from .settings import EpochWindows
from .stream import Event

FALSE_ALARMS = 0.005  # of each test here

_BIN = 0.02
_BINS = (*range(-5, 0), *range(1, 8))  # -100 to 0 ms, and 20 to 160 ms: SI and SII, clear of any artefact
_FIRST_WHITENING = 8  # trials; it is renewed each time their number doubles
_SHRINKAGE = 0.1
# The trials that the other conditions, and a typical SII, are worth in a template.
_MOST_BORROWED, _TYPICAL = 40, 30
_MEMORY = 1.5  # seconds after which rhythms have lost their phase
# A score's mean grows with the root of the trials in the template, at a rate that is not known beforehand.
_GROWTHS = np.geomspace(0.002, 0.25, 8)
_LARGEST_STAKE = 1.5
_FAINT = 3.0  # evidence below which nothing is in sight
_STRETCHES = np.array([[12], [20], [30], [45], [70], [100], [150]])
_FEWEST_BEFORE, _MOST_BEFORE = 15, 100
_DROP = 4.4  # standard errors; the benchmark `certainty` counts how often a steady response falls so far
_BELOW_HALF = 2.5


@dataclass
class Response:
    """The scores of one condition's trials, and the evidence for a response after each.

    Without a response a score is as likely to be negative as positive, however large and uneven the noise.
    A product of 1 + tanh(stake × score) then has the mean 1, and by Ville's inequality the chance that it
    ever reaches 1 / p is at most p. The evidence is the mean of such products over several stakes.
    """

    unscored: int = 0  # the first trials, which had no template
    scores: list[float] = field(default_factory=list)
    _found: int = 0  # the last trial after which the evidence was sufficient
    _faint: int = 0  # and the last after which it was faint
    _logs: Array = field(default_factory=lambda: np.zeros(len(_GROWTHS)))

    def add(self, score: float) -> None:
        recent = np.array(self.scores[-30:])
        spread = (recent.std() if len(recent) > 5 else 0.0) or 1.0
        self.scores.append(score)
        trials = self.unscored + len(self.scores)
        stakes = np.minimum(_GROWTHS * np.sqrt(trials), _LARGEST_STAKE) / spread
        self._logs += np.log(2) - np.logaddexp(0, -2 * stakes * score)
        evidence = np.logaddexp.reduce(self._logs) - np.log(len(_GROWTHS))
        if evidence >= -np.log(FALSE_ALARMS):
            self._found = trials
        elif evidence < np.log(_FAINT):
            self._faint = trials

    @property
    def is_found(self) -> bool:
        return self._found > self._faint

    @property
    def was_found(self) -> bool:
        return self._found > 0

    def is_absent(self, due: int) -> bool:
        """Whether nothing was in sight after `due` trials or more, and nothing has been found since."""
        return self._faint >= due and not self.is_found

    def vanished_at(self) -> int | None:
        """The best split between trials with a response and a stretch that has next to none."""
        if not self._found or len(self.scores) < 2 * _FEWEST_BEFORE:
            return None
        scores = np.array(self.scores)
        sums, squares = (np.concatenate([[0.0], np.cumsum(values)]) for values in (scores, scores**2))
        splits = np.arange(_FEWEST_BEFORE, len(scores))
        usual = np.diff(scores).var() / 2

        def mean_and_variance(first: NDArray[np.intp], stop: NDArray[np.intp]) -> tuple[Array, Array]:
            count = stop - first
            mean = (sums[stop] - sums[first]) / count
            # A burst of noise must count against the stretch that holds it.
            return mean, np.maximum((squares[stop] - squares[first]) / count - mean**2, usual) / count

        # Against the trials just before, and by more than half, since SII habituates over minutes.
        before, of_before = mean_and_variance(np.maximum(splits - _MOST_BEFORE, 0), splits)
        after, of_after = mean_and_variance(splits, np.minimum(splits + _STRETCHES, len(scores)))
        with np.errstate(divide="ignore", invalid="ignore"):
            drop = (before - after) / np.sqrt(of_before + of_after)
            below_half = (before / 2 - after) / np.sqrt(of_before / 4 + of_after)
        is_gone = (drop > _DROP) & (below_half > _BELOW_HALF) & (after < before / 4)
        is_gone &= splits + _STRETCHES[0] <= len(scores)
        if not is_gone.any():
            return None
        return self.unscored + int(splits[np.where(is_gone, drop, 0.0).max(axis=0).argmax()]) + 1


class ResponseTracker:
    """A trial's score is its projection on the sum of its condition's earlier trials.

    Both are whitened over channels and over time, and lose their straight line, so that drift scores nothing.
    So that this sum is of use soon, the other conditions and a typical SII lend to it, and the fields of
    SI and SII weigh most in it.
    No trial is compared with itself, or with one so recent that they could share a rhythm's phase.
    """

    def __init__(
        self, layout: EpochWindows, epoch_filter: EpochFilter, noise: NoiseSum, projectors: Projectors
    ) -> None:
        self._noise, self._projectors, self._memory = noise, projectors, _MEMORY * layout.sfreq
        members = np.floor(layout.times / _BIN + 1e-6) == np.array(_BINS)[:, None]
        members = members[members.any(axis=1)]
        weights = members / members.sum(axis=1, keepdims=True)
        self._probe, self._times = epoch_filter.probe(weights), weights @ layout.times
        self._bends = np.linalg.svd(np.vander(self._times, 2))[0][:, 2:]  # all that is not a straight line
        self._products = np.zeros((len(weights), len(weights)))  # of the bins, summed over the channels
        self._sums: dict[str, Array] = {}
        self._counts: Counter[str] = Counter()
        self._recent: deque[tuple[Event, Array]] = deque()
        self._precisions: tuple[Array, Array] | None = None  # over time, and over channels
        self._renew_at = _FIRST_WHITENING
        self._bad = np.zeros(0, dtype=bool)
        self.conditions: dict[str, Response] = defaultdict(Response)

    def add(self, event: Event, padded: Array, bad: NDArray[np.bool_]) -> None:
        if not (self._bends.size and (self._times > 0).any() and self._noise.trials):
            return
        removed, bad = self._projectors.patterns(bad)[self._noise.picks], bad[self._noise.picks]
        if self._noise.trials >= self._renew_at or (self._precisions and (bad != self._bad).any()):
            self._renew(bad, removed)
        while self._recent and self._recent[0][0].sample <= event.sample - self._memory:
            earlier, bins = self._recent.popleft()
            self._sums[earlier.condition] = self._sums.get(earlier.condition, 0.0) + bins
            self._counts[earlier.condition] += 1
        bins = self._bends @ (self._bends.T @ self._probe(padded).take(self._noise.picks, axis=1))
        bins -= (bins @ removed) @ removed.T
        self._recent.append((event, bins))
        scaled = bins * self._scales(self._noise.variances, bad)
        self._products += scaled @ scaled.T

        response, template = self.conditions[event.condition], self._template(event.condition)
        if self._precisions and template is not None:
            weights = self._precisions[0] @ template @ self._precisions[1]
            if (norm := np.vdot(weights, template)) > 0:
                response.add(float(np.vdot(weights, bins) / np.sqrt(norm)))
                return
        response.unscored += 1

    def _template(self, condition: str) -> Array | None:
        share = _MOST_BORROWED / max(self._counts.total() - self._counts[condition], _MOST_BORROWED)
        parts = [total * (1 if name == condition else share) for name, total in self._sums.items()]
        if self._expected:
            course = self._bends @ self._bends.T @ typical_course(self._times)
            parts.append(_TYPICAL * np.outer(course, self._expected.typical))
        return np.asarray(sum(parts)) if parts else None

    @cached_property
    def _expected(self) -> Expected | None:
        expected = expected_fields(self._projectors.info)
        return expected and Expected(*(each[..., self._noise.picks] for each in expected))

    @staticmethod
    def _scales(variances: Array, bad: NDArray[np.bool_]) -> Array:
        deviations = np.sqrt(variances.clip(0))
        return np.asarray(np.divide(~bad, deviations, out=np.zeros_like(deviations), where=deviations > 0))

    def _renew(self, bad: NDArray[np.bool_], removed: Array) -> None:
        self._renew_at, self._bad = 2 * self._noise.trials, bad
        covariance = self._noise.covariance
        covariance = covariance - removed @ (removed.T @ covariance)
        covariance -= (covariance @ removed) @ removed.T
        scales = self._scales(covariance.diagonal(), bad)
        share = max(_SHRINKAGE, len(bad) / (len(bad) + self._noise.independent_samples))
        correlation = (1 - share) * covariance * np.outer(scales, scales) + share * np.eye(len(bad))
        over_channels = np.linalg.inv(np.linalg.cholesky(correlation)) * scales

        products = self._bends.T @ self._products @ self._bends / self._noise.trials / len(bad)
        precision = self._bends @ np.linalg.pinv(products, hermitian=True) @ self._bends.T
        # The bins before the stimulus hold no response. They serve to predict the noise of those after it.
        is_after = self._times > 0
        sizes, turns = np.linalg.eigh(precision[np.ix_(is_after, is_after)])
        kept = sizes > 1e-9 * sizes[-1]
        over_time = (turns[:, kept] / np.sqrt(sizes[kept])).T @ precision[is_after]
        courses = expected_courses(self._times)[is_after]
        fields = self._expected.fields if self._expected else None
        self._precisions = favouring(over_time, courses), favouring(over_channels, fields)
