"""What passes between the session's process and the window's."""

from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

from rigctl.pipeline.results import Condition
from rigctl.session.control.messages import Status


class WindowOpened(NamedTuple):
    pass


class WindowGone(NamedTuple):
    why: str


class Update(NamedTuple):
    """The difference between two statuses. Their parts are never changed in place, so identity tells."""

    changes: dict[str, Any]
    conditions: dict[str, Condition | None] | None  # each of them, in order; None where it is as before

    @classmethod
    def between(cls, old: Status | None, new: Status) -> Self:
        changes = {
            field.name: getattr(new, field.name)
            for field in fields(new)
            if old is None or getattr(old, field.name) is not getattr(new, field.name)
        }
        if changes.pop("conditions", None) is None:
            return cls(changes, None)
        known = old.conditions if old else {}
        return cls(changes, {name: None if known.get(name) is c else c for name, c in new.conditions.items()})

    def apply(self, old: Status) -> Status:
        if self.conditions is None:
            return replace(old, **self.changes)
        conditions = {name: new or old.conditions[name] for name, new in self.conditions.items()}
        return replace(old, **self.changes, conditions=conditions)
