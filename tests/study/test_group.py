import contextlib
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import mne
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rigctl.cli.study import export, group
from rigctl.errors import Refusal
from rigctl.protocol.protocol import Protocol
from rigctl.study.group.members import find_members
from rigctl.study.group.run import run_group
from rigctl.study.parallel import Trouble, open_workers
from tests.support.commands import wait_for

ANALYSIS = """
sources.steps = [{ window = ["30 ms", "50 ms"], fit.SI.side = "contralateral" }]
contrasts.order = { of = "one/standard", minus = "two/standard" }
components.P40 = { of = ["SI", "C4", "gfp"], window = ["30 ms", "60 ms"] }
contrasts.rarity = { of = "deviant", minus = "standard" }
habituation.bin = "5 s"
group.seed = "SI"
"""


def read(out, name):
    return pd.read_csv(out / f"{name}.tsv", sep="\t")


def run(sources, out, protocol=None, jobs=1, scheduler=None):
    members, left_out = find_members(sources, protocol)
    news = []
    with open_workers(jobs, scheduler) as workers:
        return run_group(members, out, workers, left_out, news.append), news


@pytest.fixture(scope="module")
def sessions(session_of):
    return [session_of(f"p{number}", 80, ANALYSIS, sensors="biosemi32") for number in (1, 2, 3)]


@pytest.fixture(scope="module")
def local(sessions, tmp_path_factory):
    group(sessions, out := tmp_path_factory.mktemp("group"), jobs=1)
    return out


def test_the_tables_agree_with_mne_scipy_and_each_other(local, sessions):
    evokeds = [mne.read_evokeds(s / "average-ave.fif", "one/standard", verbose="error") for s in sessions]
    expected = mne.grand_average(evokeds)
    grand = mne.read_evokeds(local / "grand-ave.fif", "one/standard", verbose="error")
    np.testing.assert_allclose(grand.data, expected.data, atol=1e-11)
    rows = read(local, "grand_averages").query("condition == 'one/standard' and waveform == 'C4'")
    np.testing.assert_allclose(rows["mean"], expected.get_data("C4")[0] * 1e6, atol=1e-5)
    each = [evoked.get_data("C4")[0] * 1e6 for evoked in evokeds]
    band = stats.ttest_1samp(each, 0).confidence_interval(0.9)
    np.testing.assert_allclose(rows[["low", "high"]].T, band, atol=1e-4)

    peaks = read(local, "components").query("waveform == 'SI'")
    wide = peaks.pivot(index="participant", columns="condition", values="amplitude")
    test = read(local, "paired_tests").query(
        "contrast == 'order' and waveform == 'SI' and measure == 'amplitude'"
    )
    assert test["p"].item() == pytest.approx(
        stats.ttest_rel(wide["one/standard"], wide["two/standard"])[1], 1e-3
    )
    assert {"block", "stimulus", "block × stimulus"} <= set(read(local, "anova")["effect"])
    assert len(read(local, "habituation")) == 12


def test_field_power_is_compared_only_where_the_trials_are_alike_in_number(local):
    query = "waveform == 'gfp' and measure == 'amplitude'"
    assert list(read(local, "paired_tests").query(query)["contrast"]) == ["order"]
    assert read(local, "anova").query(query).empty
    assert "where trials are fewer" in (local / "report.html").read_text(encoding="utf-8")


def test_a_folder_of_sessions_stands_for_them(sessions):
    members, left_out = find_members([sessions[0].parent], None)
    assert ([member.subject for member in members], left_out) == (["p1"], {})


def test_a_source_is_seeded_at_one_place_and_turned_for_each_person(local, sessions):
    sources = read(local, "pooled_sources")
    places = sources[["x_mm", "y_mm", "z_mm"]].to_numpy()
    truths = [json.loads((s / "truth.json").read_text())["sources"][0] for s in sessions]
    assert np.ptp(places, axis=0).max() < 1e-3
    assert np.linalg.norm(places[0] - np.mean([truth["position_mm"] for truth in truths], axis=0)) < 15
    cosines = (
        sources.filter(like="orientation").to_numpy() * [truth["orientation"] for truth in truths]
    ).sum(axis=1)
    assert (cosines > 0.85).all()
    assert sources["orientation_x"].nunique() == 3


def test_the_report_stands_alone_and_says_simulated(local):
    page = (local / "report.html").read_text(encoding="utf-8")
    assert "This group is simulated" in page
    assert page.count("src=") == page.count('src="data:') == 7
    assert "Scalp maps" in page
    assert all(read(local, path.stem)["simulated"].all() for path in local.glob("*.tsv"))


def test_only_what_changed_is_redone_and_bad_sessions_stop_nobody(local, sessions, tmp_path):
    out = shutil.copytree(local, tmp_path / "group")
    twin, torn, other = (shutil.copytree(sessions[0], tmp_path / name) for name in ("twin", "torn", "other"))
    for folder in (torn, other):
        (folder / "session.json").write_text(
            (folder / "session.json").read_text().replace('"p1"', f'"{folder.name}"')
        )
    os.truncate(torn / "recording.xdf", 60_000)
    (other / "protocol.toml").write_text((other / "protocol.toml").read_text().replace("70 Hz", "40 Hz"))
    moved = shutil.copytree(sessions[2], tmp_path / "moved")
    found, news = run([*sessions[:2], moved, twin, torn, other, tmp_path / "absent"], out)
    assert news[:3] == ["p1: kept its averages", "p2: kept its averages", "p3: averaged"]
    assert [name.rpartition(os.sep)[2] for name in found.left_out] == ["absent", "other", "torn", "twin"]
    assert (out / "paired_tests.tsv").read_text() == (local / "paired_tests.tsv").read_text()


def test_a_bids_folder_and_stored_averages_serve_like_sessions(local, sessions, tmp_path):
    for session in sessions[:2]:
        export(session, tmp_path / "bids")
    bare = shutil.copytree(sessions[2], tmp_path / "bare", ignore=shutil.ignore_patterns("*.xdf"))
    found, _ = run([tmp_path / "bids", bare], tmp_path / "out")
    assert found.simulated == ["p1", "p2", "p3"]
    ours, theirs = (read(out, "components") for out in (tmp_path / "out", local))
    np.testing.assert_allclose(ours["amplitude"], theirs["amplitude"], rtol=0.01)


def test_a_foreign_folder_and_an_empty_group_are_refused(sessions, tmp_path):
    with pytest.raises(Refusal, match="neither empty nor"):
        run(sessions, sessions[0])
    with pytest.raises(Refusal, match="No participant can be used"):
        run([tmp_path], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_process_that_dies_costs_only_its_own_participant():
    with open_workers(2, None) as workers:
        results = dict(workers({"dies": partial(os._exit, 1), "lives": partial(abs, -2)}))
    assert isinstance(results["dies"], Trouble)
    assert results["lives"] == 2


@contextlib.contextmanager
def dask_process(program):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", program], **quiet) as process:
        try:
            yield process
        finally:
            process.kill()


SERVE = """
import asyncio, distributed
async def serve():
    async with distributed.{}, host="127.0.0.1", dashboard=False, dashboard_address="127.0.0.1:0") as node:
        await node.finished()
asyncio.run(serve())
"""


def test_a_cluster_that_loses_a_worker_gives_the_local_result(local, sessions, tmp_path):
    import distributed

    file, out = str(tmp_path / "scheduler.json"), tmp_path / "group"
    worker = SERVE.format(f"Worker(scheduler_file={file!r}, nthreads=1, local_directory={str(tmp_path)!r}")
    with (
        ThreadPoolExecutor(1) as thread,
        dask_process(SERVE.format(f"Scheduler(scheduler_file={file!r}, port=0")),
        dask_process(worker) as doomed,
        dask_process(worker),
        distributed.Client(scheduler_file=file, set_as_default=False) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        assert all(address.startswith("tcp://127.0.0.1:") for address in client.nthreads())
        running = thread.submit(run, sessions, out, jobs=None, scheduler=client.scheduler.address)
        wait_for(lambda: sum(map(bool, client.processing().values())) == 2, period=0.02)
        doomed.kill()
        found, _ = running.result(timeout=200)
        assert len(client.nthreads()) == 1
    assert not found.left_out
    for table in local.glob("*.tsv"):
        assert (out / table.name).read_text(encoding="utf-8") == table.read_text(encoding="utf-8"), table.name


def test_somebody_whose_operator_set_another_filter_is_left_out(sessions, tmp_path):
    edited = shutil.copytree(sessions[2], tmp_path / "edited")
    manifest = json.loads((edited / "session.json").read_text())
    (edited / "session.json").write_text(json.dumps(manifest | {"edits": {"lowpass": [8, 2]}}))
    members, left_out = find_members([*sessions[:2], edited], None)
    assert [member.subject for member in members] == ["p1", "p2"]
    assert "filters and window that its operator set" in left_out[str(edited)]
    members, left_out = find_members([*sessions[:2], edited], Protocol.load(edited / "protocol.toml"))
    assert (len(members), left_out) == (3, {})
