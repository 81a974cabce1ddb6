"""From a protocol's source model, sides and polarities to the core's."""

from rigctl.protocol.analysis.sources import SourcesSection
from rigctl_analysis.inverse import Side, Source, Step

SIDES: dict[str | None, Side] = {"left": "left", "right": "right"}
POLARITIES: dict[str | None, int] = {"positive": 1, "negative": -1}


def steps_of(model: SourcesSection) -> list[Step]:
    return [
        Step(
            window=step.window,
            fit={name: Source(**dict(source)) for name, source in step.fit.items()},
            gfp=step.gfp,
            highpass=step.highpass,
            earlier=step.earlier,
            sensors=step.sensors,
            drop=step.drop,
        )
        for step in model.all_steps
    ]
