"""A lab's own drivers, found through real entry points, and the examples in the docs."""

import re
import sys
import tomllib
from pathlib import Path

import pytest

import rigctl_drivers
from rigctl_drivers import TriggerBox, Unsupported
from rigctl_drivers.registry import driver_names, find_driver
from tests.drivers.bench import Bench

DOCS = Path(__file__).parents[2] / "docs"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Leaves on the path what pip would."""

    def install(package, groups):
        folder = tmp_path / package / f"{package}-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        with (folder / "entry_points.txt").open("w") as file:
            for group, entries in groups.items():
                print(f"[{group}]", *(f"{name} = {to}" for name, to in entries.items()), sep="\n", file=file)
        monkeypatch.syspath_prepend(folder.parent)
        return folder.parent

    yield install
    sys.modules.pop("lab_valves", None)


def test_the_example_driver(install):
    module, test = examples("writing-a-driver.md", "python")
    [project] = examples("writing-a-driver.md", "toml")
    (install("lab_valves", tomllib.loads(project)["project"]["entry-points"]) / "lab_valves.py").write_text(
        module
    )
    assert "lab-valves" in driver_names()
    assert find_driver("lab-valves")("unused", valves=2).capabilities.lines == 2
    exec(test, {})


def test_the_example_script(monkeypatch):
    benches = {
        "TriggerBox": Bench("triggerbox"),
        "RehaMove3": Bench("rehamove3"),
        "Cedrus": Bench("cedrus", lines=0),
    }
    for name, bench in benches.items():
        monkeypatch.setattr(rigctl_drivers, name, lambda *_, driver=bench.driver, **__: driver)
    exec(*examples("devices.md", "python"), {})
    assert [len(bench.changes()) for bench in benches.values()] == [6, 4, 0]


def test_an_unknown_name():
    with pytest.raises(KeyError):
        find_driver("abacus")


def test_a_built_in_name_cannot_be_taken(install):
    install("lab", {"rigctl.drivers": {"triggerbox": "rigctl_drivers:BioSemi"}})
    assert find_driver("triggerbox") is TriggerBox


@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        (["absent_module:Box"], "cannot be loaded"),
        (["pathlib:Path"], "no subclass"),
        (["rigctl_drivers:BioSemi", "rigctl_drivers:BBTK"], "both claim"),
    ],
)
def test_a_bad_entry_point_is_refused(install, targets, cause):
    for number, target in enumerate(targets):
        install(f"lab{number}", {"rigctl.drivers": {"mine": target}})
    with pytest.raises(Unsupported, match=cause):
        find_driver("mine")
