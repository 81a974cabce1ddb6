"""The participant's options, from the command line to results.json and the figures."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest

from rigctl.pipeline.methods.comparisons import Comparison
from rigctl.pipeline.methods.heads import Heads
from rigctl.pipeline.methods.runner import apply_methods
from rigctl.protocol.analysis.methods import Methods, SubjectAnatomy
from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.protocol import Protocol
from rigctl.sim.participant import load_sensors
from tests.analysis import known_heads as known
from tests.analysis.simulated import FORWARDS, SI, evoked_of
from tests.support.commands import rigctl
from tests.support.files import json_of, write

COMPARED = """
format = 1
stimuli.touch.marker = "touch"
[analysis]
epoch = ["-40 ms", "8 ms"]
baseline = ["-40 ms", "0 ms"]
sources.steps = [{ window = ["2 ms", "4 ms"], fit.SI = {} }]
components.first.window = ["1 ms", "5 ms"]
group.seed = "SI"
"""


@pytest.fixture(scope="module")
def person(tmp_path_factory):
    """An average with one dipole in a BEM, and that person's files. Area 3b is 60 % likely everywhere."""
    folder, info = tmp_path_factory.mktemp("person"), known.sensors("ctf151")
    with mne.use_log_level("error"):
        bem, trans = known.bem_files(info, folder, 1, level=2)
        field = known.bem_gain(info, 0.9 * known.SI[None], bem, trans)[0] @ (0, 30e-9, 0)
        mne.EvokedArray(np.outer(field, np.hanning(9)[1:-1]), info, comment="touch").save(
            folder / "one-ave.fif"
        )
    (folder / "atlas").mkdir()
    for area in ("3b", "1", "2", "4a", "OP1"):
        everywhere = mne.transforms.translation(-150, -150, -150) @ np.diag([300, 300, 300, 1])
        image = nibabel.Nifti1Image(np.full((2, 2, 2), 0.6 * (area == "3b")), everywhere)
        nibabel.save(image, folder / "atlas" / f"Area_{area}.nii")
    subject = known.freesurfer_subject(folder / "P1")
    return folder / "one-ave.fif", SubjectAnatomy(
        bem=bem, trans=trans, freesurfer=subject, atlas=folder / "atlas"
    )


def table_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines(), delimiter="\t"))


def applied(methods, evoked, noise):
    return apply_methods(methods, [evoked], noise, {})


def test_fit_takes_a_bem_and_an_atlas(person):
    average, own = person
    options = ("--bem", own.bem, "--trans", own.trans, "--atlas", own.atlas)
    ran = rigctl("fit", average, "--window", "1ms", "3ms", "--moving", *options, "--json")
    assert ran.status == 0
    in_mri = mne.transforms.apply_trans(mne.read_trans(own.trans), 0.9 * known.SI)
    assert [dipole["mri_mm"] for dipole in json.loads(ran.out)] == [pytest.approx(in_mri * 1e3, abs=0.5)] * 3
    assert json.loads(ran.out)[0]["areas_percent"] == pytest.approx(
        {"3b": 60, "1": 0, "2": 0, "4": 0, "OP1": 0}
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--bem {bem}", "Give both"),
        ("--bem {trans} --trans {trans}", "cannot be read as a BEM"),
        ("--bem {bem} --trans {bem}", "cannot be read as a coregistration"),
        ("--freesurfer {atlas} --trans {trans}", "watershed"),
        ("--atlas nowhere.nii", "there is no nowhere.nii"),
        ("--skull 6", "mS/m"),
        ("--meg-session {atlas}", "no results.json"),
    ],
)
def test_a_wrong_option_is_refused_with_its_cause(person, options, cause):
    words = [word.format(**vars(person[1])) for word in options.split()]
    ran = rigctl("fit", person[0], "--at", "3ms", *words)
    assert ran.status == 2
    assert cause in " ".join(ran.err.split())


def test_a_protocol_places_follows_and_targets_a_source(person, tmp_path):
    window = ["2 ms", "4 ms"]
    methods = Methods(
        sources={"steps": [{"window": window, "fit": {"SI": {}}}]},
        uncertainty={"refits": 20},
        anatomy={"moving": window, "target": "SI"},
        tomography={"window": window, "spacing": "15 mm"},
    )
    evoked = mne.read_evokeds(person[0], verbose="error")[0]
    findings = applied(methods.of(person[1]), evoked, mne.make_ad_hoc_cov(evoked.info, verbose="error"))
    assert not findings.warnings
    found = json.loads(json.dumps(findings.as_json("touch")))
    (source,) = found["sources"]
    assert source["position_mm"] == pytest.approx(900 * known.SI, abs=0.5)
    assert source["cloud_areas_percent"]["3b"] == pytest.approx(60)
    assert [dipole["areas_percent"]["3b"] for dipole in found["moving_dipole"]] == pytest.approx([60] * 3)
    assert found["tomography"]["peaks"][0]["mni_mm"] == pytest.approx(source["mni_mm"], abs=15)

    findings.write(tmp_path)
    rows = {(row["frame"], row["point"]): row for row in table_of(tmp_path / "sources" / "touch-target.tsv")}
    assert [float(rows["scanner", "target"][f"{x}_mm"]) for x in "xyz"] == pytest.approx(source["scanner_mm"])
    assert float(rows["head", "entry"]["z_mm"]) > source["position_mm"][2] + 10
    assert any("participant's MRI" in caption for caption, _ in findings.figures("touch"))


def test_tms_waveforms_are_taken_at_the_megs_sources(tmp_path):
    with mne.use_log_level("error"):
        evoked, noise, truth = known.tms(seed=7, trials=150)
    (tmp_path / "results.json").write_text(json.dumps({"conditions": {"median": {"sources": truth}}}))
    methods = find_protocol("tms-si").analysis
    assert "--meg-session" in applied(methods, evoked, noise).warnings[0]

    def errors(**without):
        chosen = methods.model_copy(update={"tms": methods.tms.model_copy(update=without)})
        found = applied(chosen.of(SubjectAnatomy(meg_session=tmp_path)), evoked, noise).conditions["tms"]
        eeg = found.outputs["tms"].cleaned.data
        return np.array(known.tms_errors(truth, evoked.info, evoked.times, eeg, found.fit.waveforms))

    usual = {"decay": None, "sound": methods.tms.sound.model_copy(update={"regularisation": 0.1})}
    both = errors(**usual)
    assert (both < errors(**usual | {"sound": None})).all()
    assert (both < errors(**usual | {"ssp_sir": None})).all()
    assert (errors() < both).all()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"anatomy": {}}, "nothing to place"),
        ({"sources": {"model": "si-sii"}, "anatomy": {"target": "S1"}}, 'no source "S1"'),
        ({"tms": {}}, "asks for nothing"),
        ({"tms": {"sound": {"window": ["0 ms", "9 ms"]}}, "modality": "meg"}, "work on EEG"),
    ],
)
def test_keys_that_do_not_fit_together_are_refused(table, cause):
    with pytest.raises(ValueError, match=cause):
        Methods(**table)


def test_a_session_starts_without_the_modules_for_anatomy():
    script = (
        "import sys, rigctl.cli.app, rigctl.session.run.running, rigctl.pipeline.offline; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    offline = {f"rigctl_analysis.{name}" for name in ("anatomy",)}
    assert not {"nibabel", "matplotlib.figure", *offline} & set(loaded.split())


@pytest.fixture(scope="module")
def recording(person, tmp_path_factory):
    """Twenty trials of that average in a little noise, and a protocol that measures its source."""
    folder, evoked = tmp_path_factory.mktemp("recording"), mne.read_evokeds(person[0], verbose="error")[0]
    data = np.random.default_rng(0).normal(0, 2e-15, (len(evoked.data), 2200))
    onsets = np.arange(1, 21) * 100
    for onset in onsets:
        data[:, onset : onset + len(evoked.times)] += evoked.data
    raw = mne.io.RawArray(data, evoked.info, verbose="error")
    raw.set_annotations(mne.Annotations(onsets / raw.info["sfreq"], 0, "touch"))
    raw.save(folder / "p1_raw.fif", verbose="error")
    return folder / "p1_raw.fif", write(folder, "p.toml", COMPARED)


def test_contrasts_and_groups_use_the_persons_bem(person, recording, tmp_path):
    (raw, protocol), own, out = recording, person[1], tmp_path / "p1"
    bem = shutil.copy(own.bem, tmp_path)
    assert (
        rigctl(
            "analyze", raw, "--protocol", protocol, "--bem", bem, "--trans", own.trans, "--out", out
        ).status
        == 0
    )
    group = ("group", out, "--protocol", protocol, "--jobs", 1, "--out", tmp_path / "group")
    assert rigctl(*group).status == 0
    (alone,) = json_of(out)["conditions"]["touch"]["sources"]
    for folder in (out, tmp_path / "group"):
        (pooled,) = table_of(folder / "pooled_sources.tsv")
        assert pooled["head_model"] == f"MEG in a BEM of {own.bem.name}"
        assert [float(pooled[f"{x}_mm"]) for x in "xyz"] == pytest.approx(alone["position_mm"], abs=0.01)
    Path(bem).unlink()
    assert "cannot be read as a BEM" in " ".join(rigctl(*group).err.split())


def test_a_comparison_uses_the_protocols_head_and_the_calibrated_skull():
    info = known.sensors("biosemi32")
    evoked = evoked_of(info, SI, FORWARDS, 30e-9 * np.hanning(9), tmin=0)
    protocol = Protocol.parse(COMPARED, "p.toml")
    heads = Heads(protocol.analysis, None, None)
    for conductivity in (0.003, 0.005, 0.009):
        heads.adopt_skull(conductivity)
    own = heads.own_head()
    (pooled,) = Comparison(protocol, [evoked], None, own).measure().pooled_sources
    assert pooled["head_model"] == "EEG in a sphere, with a skull of 5.0 mS/m"

    evoked = evoked_of(known.sensors("ctf151"), SI, FORWARDS, 30e-9 * np.hanning(9), tmin=0)
    protocol = Protocol.parse(COMPARED + 'head = "local-spheres"', "p.toml")
    (pooled,) = Comparison(protocol, [evoked], None).measure().pooled_sources
    assert pooled["head_model"].startswith("MEG in local spheres of fsaverage")


@pytest.mark.parametrize(
    ("keys", "has_shape", "origin", "kind"),
    [
        ({}, True, None, "bem"),
        ({}, False, None, "sphere"),
        ({}, True, (0, 0, 0.04), "sphere"),
        ({"head": "sphere"}, True, None, "sphere"),
        ({"preferred_head": "local-spheres"}, True, None, "local-spheres"),
        ({"preferred_head": "local-spheres"}, False, None, "sphere"),
    ],
)
def test_a_bundled_model_takes_the_template_where_there_is_a_head_shape(keys, has_shape, origin, kind):
    info = load_sensors("ctf151", np.ones(3) if has_shape else None)
    methods = Methods.model_validate({"sources": {"model": "si-sii"}, **keys})
    assert Heads(methods, None, origin, info).kind == kind


def test_a_skull_that_was_calibrated_in_the_template_serves_a_cap_without_a_head_shape(tmp_path):
    skull = {"conductivity_mS_per_m": 12.0, "head": "bem"}
    (tmp_path / "results.json").write_text(json.dumps({"conditions": {"median": {"skull": skull}}}))
    methods = find_protocol("tms-si").analysis.of(SubjectAnatomy(meg_session=tmp_path))
    heads = Heads(methods, None, None, known.sensors("biosemi32"))
    assert (heads.kind, heads.skull) == ("bem", 0.012)
