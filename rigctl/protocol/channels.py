"""`[channels]`: what a recording's channels are, where it does not say so itself."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from .reading.document import Section

ChannelType = Literal["eeg", "eog", "ecg", "emg", "bio", "mag", "grad", "ref_meg", "stim", "misc"]
_MOST_STARS = 4  # matching takes time that grows with this power


def _label(text: str) -> str:
    if not text.strip():
        raise ValueError("a channel's name cannot be empty")
    if text.count("*") > _MOST_STARS:
        raise ValueError(f"a name takes up to {_MOST_STARS} wildcards *")
    return text.strip()


_Label = Annotated[str, AfterValidator(_label)]


class Channels(Section):
    """The keys of `types` and `rename` are names of channels, with the wildcards * and ?."""

    types: dict[_Label, ChannelType] = Field(default_factory=dict)
    rename: dict[_Label, _Label] = Field(default_factory=dict)
    montage: Annotated[str, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _gives_each_channel_its_own_name(self) -> Self:
        owners: dict[str, str] = {}
        for old, new in self.rename.items():
            if "*" in new and new.count("*") != old.count("*"):
                raise ValueError(
                    f'in rename, "{new}" needs a * for each one in "{old}", as in "EEG *-Ref" = "*"'
                )
            if "*" not in new and (owner := owners.setdefault(new, old)) != old:
                raise ValueError(f'rename calls both {owner} and {old} "{new}". Give each its own name')
        return self
