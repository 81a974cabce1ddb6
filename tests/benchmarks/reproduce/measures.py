"""Each effect as published, as put in, and as recovered. Only the second looks at truth.json."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from rigctl.storage.writing import grouped

# Hoechstetter's table 5.2: the interaction, and the two separate responses, in nAm.
_TABLE_5_2 = {
    "one-finger": {"SI": (12.8, 14.5, 16.1), "SIIc": (18.4, 20.0, 21.2), "SIIi": (8.4, 10.1, 11.2)},
    "two-fingers": {"SI": (7.4, 14.5, 11.4), "SIIc": (15.7, 20.0, 16.3), "SIIi": (6.6, 10.1, 8.5)},
    "with-thumb": {"SI-right": None, "SII-right": (10.7, 20.0, 12.3), "SII-left": (13.4, 10.1, 22.3)},
    "with-little": {"SI-right": None, "SII-right": (9.0, 20.0, 9.2), "SII-left": (12.0, 10.1, 19.8)},
}


LEVEL = 0.002  # 5 % over the two dozen tests in which nothing should be found
_ATTENTION = "attention"


class Measure(NamedTuple):
    name: str
    published: str
    simulated: float
    recovered: float
    tolerance: float
    is_put_in: bool | None = None  # None for a value that has no test
    is_found: bool | None = None

    @property
    def holds(self):
        return abs(self.recovered - self.simulated) <= self.tolerance and self.is_found == self.is_put_in


def oddball(found, truths):
    for component, source, published in (
        ("P40m", "SI", "−10"),
        ("N50m-P80m", "SIIc", "35"),
        ("N50m-P80m", "SIIi", "68"),
    ):
        test = _row(found, "paired_tests", _ATTENTION, component=component, waveform=source, unit="nAm")
        attended, ignored = (_attended(truths, source, attending) for attending in (True, False))
        simulated = 100 * (attended / ignored - 1)
        recovered = 100 * (test["first"] / test["second"] - 1)
        tolerance = _tolerance(test, test["second"]) * attended / ignored
        is_put_in = _has_effects(truths) and source != "SI"
        name = f"Attention: growth of {component} in {source} (%)"
        yield Measure(name, published, simulated, recovered, tolerance, is_put_in, test["p"] < LEVEL)

    row = _row(found, "habituation_contrasts", _ATTENTION, component="P80m", waveform="SIIc & SIIi")
    ratio = 1.0
    if decays := [truth["effects"]["habituation"] for truth in truths if truth["effects"]]:
        attended, ignored = (
            np.mean([d[state]["tau_min"] for d in decays]) for state in ("attended", "ignored")
        )
        ratio = attended / ignored
        # Twelve minutes hardly bound a slow decay from above.
        yield Measure(
            "Habituation of SII: τ attended (min)", "7.9 to 10.9", attended, row["first_tau_min"], 8
        )
        yield Measure("Habituation of SII: τ ignored (min)", "3.3 to 3.8", ignored, row["second_tau_min"], 2)
    is_slower = row["determined"] and (row["low"] or 0) > 1
    name = "Habituation of SII: τ attended / τ ignored"
    yield Measure(name, "2.1 to 3.3", ratio, row["ratio"], np.inf, bool(decays), is_slower)


def interaction(found, truths):
    for title, contrast in found.protocol.analysis.contrasts.items():
        for source, tabled in _TABLE_5_2[title].items():
            component = "P80m" if source.startswith("SII") else "P40m"
            separate, together = (
                np.mean(
                    [
                        _peak(truth, source, [found.protocol.stimuli[n].sites for n in names])
                        for truth in truths
                    ]
                )
                for names in (contrast.separate, [contrast.together])
            )
            simulated = 100 * (1 - together / separate)
            test = _row(found, "paired_tests", title, component=component, waveform=source)
            yield Measure(
                f"Interaction ratio, {title}: {source} (%)",
                f"{100 * tabled[0] / sum(tabled[1:]):.0f}" if tabled else "none",
                simulated,
                100 * _row(found, "interaction_means", title, component=component, waveform=source)["ratio"],
                _tolerance(test, test["first"]),
                _has_effects(truths) and tabled is not None,
                test["p"] < LEVEL,
            )
            if (title, source) == ("two-fingers", "SI"):
                ratio = _ratio_of_own_dipoles(found, contrast)
                yield Measure("The same, with a dipole for each condition (%)", "", simulated, ratio, 10)


def _ratio_of_own_dipoles(found, contrast):
    moments = {row["condition"].partition("/")[2]: row["moment_nAm"] for row in found.tables["dipole_means"]}
    return 100 * (1 - moments[contrast.together] / sum(moments[name] for name in contrast.separate))


def somatotopy(found, truths):
    """Along x, since the studies' order is from lateral to medial; noise alone would lengthen a distance."""
    fits = grouped([row for row in found.tables["dipoles"] if row["source"] == "SI"], "condition")
    recovered = {
        name.partition("/")[0]: np.array([[row[f"{axis}_mm"] for axis in "xyz"] for row in rows])
        for (name,), rows in fits.items()
    }
    simulated = {finger: np.array([_place(truth, finger) for truth in truths]) for finger in recovered}
    for pair, outer, inner, published in (
        ("I to III", "thumb", "middle", "11.4"),
        ("III to V", "middle", "little", "9.6"),
    ):
        put_in, got = (places[outer] - places[inner] for places in (simulated, recovered))
        distances = (np.linalg.norm(steps.mean(axis=0)) for steps in (put_in, got))
        yield Measure(f"Fingers {pair}: distance (mm)", published, *distances, 5)
        is_found = bool(stats.ttest_1samp(got[:, 0], 0).pvalue < LEVEL)
        shift = put_in[:, 0].mean()
        yield Measure(
            f"Fingers {pair}: medial shift (mm)",
            "above 0",
            shift,
            got[:, 0].mean(),
            3.5,
            shift > 0.1,
            is_found,
        )


OF_STUDY = {
    "oddball-spatial": oddball,
    "interaction-unilateral": interaction,
    "interaction-bilateral": interaction,
    "sep-somatotopy": somatotopy,
}


def _has_effects(truths):
    """By design. Trials vary in size, so even without an effect a cohort's true mean is not quite zero."""
    return all(truth["effects"] for truth in truths)


def _tolerance(test, base):
    """In percent of `base`: three standard errors of the difference, and 3 % for errors of the model."""
    return 300 * abs(test["difference"] / test["t"] / base) + 3


def _row(found, table, contrast, **labels):
    (row,) = (
        row for row in found.tables[table] if row["contrast"] == contrast and labels.items() <= row.items()
    )
    return row


def _responses(truth, label):
    """Each source's waveform under each condition. A label is a name, or a region and a hemisphere."""
    name, _, hemisphere = label.partition("-")
    for source in truth["sources"]:
        region = source["name"].rstrip("ci")
        if (region, source["hemisphere"]) == (name, hemisphere) if hemisphere else source["name"] == name:
            waveform = np.pad(source["waveform_nAm"], (0, 400 - len(source["waveform_nAm"])))
            yield from ((response, response["mean_gain"] * waveform) for response in source["responses"])


def _attended(truths, source, attending):
    peaks = (
        w.max()
        for truth in truths
        for r, w in _responses(truth, source)
        if r["attending"] == attending and r["sites"] == ["left-index-2"]
    )
    return np.mean(list(peaks))


def _peak(truth, label, stimuli):
    wanted = [sorted(sites) for sites in stimuli]
    return sum(
        waveform for response, waveform in _responses(truth, label) if response["sites"] in wanted
    ).max()


def _place(truth, finger):
    return next(
        s["position_mm"] for s in truth["sources"] if s["name"] == "SI" and f"left-{finger}" in s["sites"]
    )
