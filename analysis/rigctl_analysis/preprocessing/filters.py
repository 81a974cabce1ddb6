"""Butterworth filters, in place, on a recording, epochs or an average. `order` is that of one pass."""

import mne

from ..errors import AnalysisError

NOTCH_WIDTH = 2.0  # Hz
_SIGNALS = ("mag", "grad", "ref_meg", "eeg", "seeg", "ecog", "eog", "ecg", "emg")


def butterworth(
    signals: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked,
    above: float | None,
    below: float | None,
    order: int,
    *,
    forward: bool = False,
) -> None:
    """Passes what lies `above` and `below` these frequencies. Run only forward, it moves nothing earlier."""
    nyquist = signals.info["sfreq"] / 2
    if (highest := max(above or 0, below or 0)) >= nyquist:
        raise AnalysisError(f"{highest:g} Hz is not below half the sampling rate, {nyquist:g} Hz. Lower it.")
    picks = [index for index, kind in enumerate(signals.get_channel_types()) if kind in _SIGNALS]
    if forward and above:
        # MNE starts the filter at rest, so an amplifier's offset would enter as a step.
        signals.apply_function(lambda values: values - values[0], picks, verbose="error")
    signals.filter(
        above,
        below,
        picks,
        method="iir",
        iir_params={"order": order, "ftype": "butter", "output": "sos"},
        phase="forward" if forward else "zero",
        verbose="error",
    )


def notch(raw: mne.io.BaseRaw, frequency: float) -> None:
    if frequency <= NOTCH_WIDTH:
        raise AnalysisError(f"A notch at {frequency:g} Hz is too low for its width. Use a high-pass.")
    butterworth(raw, frequency + NOTCH_WIDTH / 2, frequency - NOTCH_WIDTH / 2, 2)
