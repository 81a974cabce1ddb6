"""Filters the averages once more, for the methods alone."""

from functools import partial

import mne

from rigctl.protocol.analysis.cleaning import FiltersSection
from rigctl_analysis.preprocessing import butterworth

from .interface import ConditionData


def run(section: FiltersSection, data: ConditionData) -> None:
    data.filter_in_time(partial(apply_filters, filters=section))


def apply_filters(signals: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked, filters: FiltersSection) -> None:
    if band := filters.highpass:
        butterworth(signals, band.cutoff, None, band.order, forward=band.forward)
    if band := filters.lowpass:
        butterworth(signals, None, band.cutoff, band.order, forward=band.forward)
