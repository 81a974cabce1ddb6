"""Notes a person's own head beside their averages, so that a group fits them in it too."""

import json
from pathlib import Path
from typing import Any, get_args

from rigctl.protocol.analysis.methods import HeadKind, SubjectAnatomy
from rigctl.storage.writing import FORMAT, require_known_format, write_json
from rigctl_analysis.errors import AnalysisError

HEAD_FILE = "sources/head.json"
_PATHS = ("bem", "trans", "freesurfer")


def write_head(folder: Path, own: SubjectAnatomy) -> None:
    paths = {key: str(path.resolve()) for key in _PATHS if (path := getattr(own, key))}
    skull = {"skull_mS_per_m": own.skull * 1e3} if own.skull else {}
    (folder / HEAD_FILE).parent.mkdir(exist_ok=True)
    write_json(folder / HEAD_FILE, {"format": FORMAT, "head": own.head, **paths, **skull})


def read_head(folder: Path) -> SubjectAnatomy:
    if not (file := folder / HEAD_FILE).exists():
        return SubjectAnatomy()
    try:
        stored = json.loads(file.read_text(encoding="utf-8"))
        require_known_format(stored["format"], file)
        if stored["head"] not in get_args(HeadKind):
            raise ValueError(f"there is no head {stored['head']!r}")
        paths: dict[str, Any] = {key: Path(stored[key]) for key in _PATHS if key in stored}
        return SubjectAnatomy(
            head=stored["head"], skull=stored.get("skull_mS_per_m", 0) / 1e3 or None, **paths
        )
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise AnalysisError(f"{file} cannot be read: {error}. Analyse the recording again.") from None
