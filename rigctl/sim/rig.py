"""Builds a rig to fit a protocol."""

from rigctl.protocol.protocol import Protocol, Stimulus
from rigctl.protocol.reading.units import show_current
from rigctl.protocol.rig import CEILINGS, FASTEST_BURST, LONGEST_BURST, Rig

_LINES = 8
_TUBE_DELAY = "32 ms"
_PAD = '[devices.pad]\ndriver = "cedrus"\nport = "simulated-pad"\nlines = 0\n\n[buttons]\ndevice = "pad"\n'


def fitted_rig(protocol: Protocol, *, buttons: bool = False) -> Rig:
    """Its only limits are rigctl's own ceilings."""
    stimuli = protocol.delivered().values()
    devices: dict[str, str] = {}
    sites, used = [], _LINES
    adaptive = {protocol.stimuli[block.adapt.stimulus].sites[0] for block in protocol.blocks if block.adapt}
    electric = [site for site, users in _users(protocol).items() if users[0].kind == "electric"]
    for site, users in _users(protocol).items():
        kind, count = users[0].kind, min(max(stimulus.valves for stimulus in users), _LINES)
        if site in adaptive or (
            kind == "electric" and len({(s.width, str(s.current), s.polarity) for s in users}) > 1
        ):
            devices[device := f"pal-{site}"], lines = "pulsepal", [1]
            extra = 'ds5 = { input = "10 V", output = "50 mA", limits = false }\n'
        else:
            if used + count > _LINES:
                devices[box := f"outputs-{len(devices) + 1}"], used = "triggerbox", 0
            device, lines, extra = box, list(range(used + 1, used + count + 1)), ""
            used += count
        extra += {
            "electric": f'max_current = "{show_current(CEILINGS["electric"]["max_current"])}"\n',
            "tms": 'max_power = "100 %"\n',
        }.get(kind or "", "")
        if kind == "electric" and (protocol.sequences or any(stimulus.train for stimulus in stimuli)):
            extra += f'max_burst = {{ rate = "{FASTEST_BURST:g} Hz", pulses = {LONGEST_BURST} }}\n'
            extra += f"isolated_from = {[other for other in electric if other != site]}\n"
        delay = _TUBE_DELAY if kind == "touch" else "0 ms"
        sites.append(
            f'[sites.{site}]\nkind = "{kind}"\ndevice = "{device}"\nlines = {lines}\ndelay = '
            f'"{delay}"\n{extra}'
        )
    is_wide = any((stimulus.code or 0) > 255 for stimulus in stimuli)
    tables = [
        '# A simulated rig, built to fit its protocol.\nformat = 1\nmains = "50 Hz"\n',
        *(
            f'[devices.{name}]\ndriver = "{driver}"\nport = "simulated-{name}"\n'
            for name, driver in devices.items()
        ),
        '[devices.box]\nport = "simulated-box"\n'
        + ('driver = "cedrus"\nlines = 16\n' if is_wide else 'driver = "biosemi"\n'),
        *sites,
        *([_PAD] if buttons or any(block.response or block.wait for block in protocol.blocks) else []),
        '[trigger]\ndevice = "box"\nwidth = "8 ms"\nchannel = "STI101"\n',
        '[streams.amplifier]\nname = "Simulated"\n',
    ]
    return Rig.parse("\n".join(tables), "the simulated rig")


def _users(protocol: Protocol) -> dict[str, list[Stimulus]]:
    users: dict[str, list[Stimulus]] = {}
    for stimulus in protocol.delivered().values():
        for site in stimulus.sites:
            users.setdefault(site, []).append(stimulus)
    return users
