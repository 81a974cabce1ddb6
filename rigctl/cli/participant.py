"""The options of `analyze` and `fit` that describe the participant."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from rigctl.errors import Refusal

from .options import quantity_of

if TYPE_CHECKING:
    from rigctl.protocol.analysis.methods import SubjectAnatomy

LOWEST_SKULL, HIGHEST_SKULL = 0.0005, 0.1  # S/m


class HeadKind(StrEnum):
    SPHERE = "sphere"
    LOCAL_SPHERES = "local-spheres"
    BEM = "bem"


Head = Annotated[
    HeadKind | None,
    Option(
        metavar="|".join(HeadKind), help="By default the protocol's; else bem if one is given, or sphere."
    ),
]
Bem = Annotated[Path | None, Option(metavar="FILE", help="MNE's BEM surfaces or solution. Needs --trans.")]
Trans = Annotated[Path | None, Option(metavar="FILE", help="The coregistration of head and MRI.")]
Freesurfer = Annotated[
    Path | None, Option(metavar="DIR", help="A FreeSurfer subject's folder. Needs --trans.")
]
Skull = Annotated[str | None, Option(metavar="SIGMA", help="The skull's conductivity, such as 6mS/m.")]
Mni = Annotated[bool, Option("--mni", help="Give MNI and Talairach coordinates, even with no MRI.")]
Atlas = Annotated[
    Path | None, Option(metavar="PATH", help="Probability maps: a 4-D NIfTI file, or a folder.")
]
AtlasLabels = Annotated[Path | None, Option(metavar="FILE", help="The names of a 4-D atlas's maps.")]
MegSession = Annotated[Path | None, Option(metavar="DIR", help="The same person's analysed MEG session.")]


def participant_of(
    head: HeadKind | None,
    bem: Path | None,
    trans: Path | None,
    freesurfer: Path | None,
    skull: str | None,
    mni: bool,
    atlas: Path | None,
    atlas_labels: Path | None,
    meg_session: Path | None,
) -> "SubjectAnatomy":
    """Refuses what can be seen to be wrong before any data are read."""
    from rigctl.protocol.analysis.methods import SubjectAnatomy

    paths = {"bem": bem, "trans": trans, "freesurfer": freesurfer, "meg_session": meg_session}
    paths |= {"atlas": atlas, "atlas_labels": atlas_labels}
    for key, path in paths.items():
        if path and not path.exists():
            raise Refusal(f"--{key.replace('_', '-')}: there is no {path}. Check the path.")
    conductivity = quantity_of(skull, "--skull", _conductivity)
    given: dict[str, Any] = {"head": head and head.value, "skull": conductivity, "mni": mni, **paths}
    person = SubjectAnatomy(**given)
    if bool(person.bem or person.freesurfer) != bool(person.trans):
        raise Refusal("--trans goes with --bem or --freesurfer, and they with it. Give both.")
    if bool(person.atlas and person.atlas.is_file()) != bool(person.atlas_labels):
        raise Refusal("--atlas-labels goes with an --atlas that is one file, and that with it. Give both.")
    return person


def place_words(place: dict[str, Any]) -> str:
    titles = {"mri_mm": "MRI", "mni_mm": "MNI", "talairach_mm": "Talairach"}
    words = [
        f"{title} ({', '.join(f'{value:z.0f}' for value in place[key])}) mm"
        for key, title in titles.items()
        if key in place
    ]
    return ", ".join(
        [*words, *(f"area {area} {share:.0f} %" for area, share in place.get("areas_percent", {}).items())]
    )


def _conductivity(text: str) -> float:
    from rigctl.protocol.units import split_quantity

    number, unit = split_quantity(text, "6 mS/m")
    conductivity = number * {"S/m": 1, "mS/m": 1e-3}.get(unit, 0)
    if not LOWEST_SKULL <= conductivity <= HIGHEST_SKULL:
        raise ValueError(
            f"no skull conducts {text}. Give {LOWEST_SKULL * 1e3:g} to {HIGHEST_SKULL * 1e3:g} mS/m"
        )
    return conductivity
