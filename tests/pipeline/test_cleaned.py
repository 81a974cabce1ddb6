import numpy as np

from tests.support.xdf import analysed, markers_at, signal_header, write_xdf

PROTOCOL = """
format = 1
[stimuli.touch]
marker = "touch"
[analysis]
epoch = ["-100 ms", "200 ms"]
artifact = ["-2 ms", "6 ms"]
reject.amplitude = { eeg = "50 uV" }
"""


def test_a_notch_runs_on_the_continuous_data_after_the_artefacts_are_gone(tmp_path):
    times, onsets = np.arange(30000) / 1000, np.arange(5, 25, 1.0)
    values = 1e-5 * np.sin(2 * np.pi * 50 * times)[:, None]
    values[(onsets * 1000).astype(int) + 1] = 0.1
    path = write_xdf(tmp_path / "a.xdf", [(signal_header(), times, values, times), markers_at(onsets)])
    plain, cleaned = (analysed(path, PROTOCOL + step) for step in ("", 'clean.notch = ["50 Hz"]'))
    assert cleaned.conditions["touch"].accepted == 20
    late = [np.abs(results.conditions["touch"].average[0, 150:]).max() for results in (plain, cleaned)]
    assert late[1] < 0.1 * late[0]
    assert "A notch removed 50 Hz." in cleaned.remarks()
