"""What the methods found in all conditions."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rigctl.protocol.analysis.methods import SubjectAnatomy

from .files import write_files
from .finding import Finding
from .head_file import write_head
from .json_form import json_of


@dataclass
class MethodResults:
    conditions: dict[str, Finding] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    own_head: SubjectAnatomy | None = None  # where the protocol alone does not describe the head

    def as_json(self, condition: str) -> dict[str, Any]:
        return json_of(self.conditions[condition]) if condition in self.conditions else {"sources": []}

    def write(self, folder: Path) -> None:
        write_files(self.conditions, folder)
        if self.own_head:
            write_head(folder, self.own_head)
