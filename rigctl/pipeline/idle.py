"""What a protocol asks of channels that a recording lacks. It is known before the first sample.

None of it is refused, since one protocol serves the MEG and the EEG of a session, each on its own.
"""

from collections.abc import Iterator

from rigctl.protocol.reading.spelling import nearest

from .averaging import AveragingRun
from .figures.channels import unit_of


def idle_options(current: AveragingRun) -> list[str]:
    return [*idle_limits(current, spare=True), *idle_settings(current), *idle_measures(current)]


def idle_limits(current: AveragingRun, *, spare: bool) -> Iterator[str]:
    """A `spare` one is for a type of sensor that another lab has, beside one that does apply here."""
    averager, settings = current.averager, current.averager.settings
    limits = {"amplitude": settings.amplitude, "step": settings.step, "flat": settings.flat}
    bad = averager.bad_channels()
    good = {
        kind for name, kind in zip(averager.info.ch_names, averager.types, strict=True) if name not in bad
    }
    stated = dict.fromkeys(kind for by_type in limits.values() for kind in by_type)
    for kind in (kind for kind in stated if kind not in good):
        keys = " and ".join(f"reject.{name}.{kind}" for name, by_type in limits.items() if kind in by_type)
        why = f"every {kind} channel is bad" if kind in averager.types else f"no channel is of type {kind}"
        # An EOG is often read as EEG. A missing sensor type is just another lab's.
        is_mistyped = kind == "eog" and kind not in averager.types
        cure = " If one should be, set it under [channels] types." if is_mistyped else ""
        if spare == (bool(good & stated.keys()) and not is_mistyped and kind not in averager.types):
            yield f"Nothing is rejected by {keys}: {why}.{cure}"


def idle_settings(current: AveragingRun) -> Iterator[str]:
    averager, settings = current.averager, current.averager.settings
    yield from idle_limits(current, spare=False)
    if settings.reference and not averager.reference.is_new:
        yield "The reference has no effect: no channel is of type eeg."
    if absent := [name for name in settings.derivations if name not in averager.reference.derivations]:
        yield f"There is no derivation {', '.join(absent)}: no channel is of type eeg."


def idle_measures(current: AveragingRun) -> Iterator[str]:
    analysis, names = current.job.protocol.analysis, current.averager.info.ch_names
    assert analysis
    bad, kinds = current.averager.bad_channels(), dict(zip(names, current.averager.types, strict=True))
    for block in current.job.protocol.blocks:
        if (rule := block.stop_at) and rule.component and (goal := rule.standard_error):
            watched = [rule.of] if rule.of else analysis.components[rule.component].of
            if other := [n for n in watched if n in kinds and unit_of(kinds[n]).name != goal.unit]:
                yield f"stop_at will not end block {block.name}: {other[0]} is not measured in {goal.unit}."
    for name, key in analysis.measured_channels().items():
        if name not in names:
            choices = nearest(name, [*analysis.waveforms(), *names])
            yield f'{key} will not be measured at "{name}", which is no source or channel. {choices}'
        elif name in bad:
            yield f"{key} will not be measured at {name}, which is a bad channel."
