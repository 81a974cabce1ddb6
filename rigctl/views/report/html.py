"""Fills a report's template, with its figures inside the page."""

import base64
import io
from collections.abc import Callable, Mapping
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from rigctl.storage import names
from rigctl.storage.writing import replace_text


def write_page(
    out: Path, template: str, content: Mapping[str, object], **filters: Callable[..., str]
) -> None:
    """Writes the report in `out`, from a template of this package."""
    loader = jinja2.PackageLoader(__package__, "")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"image": _image, **filters}
    replace_text(out / names.REPORT, environment.get_template(template).render(content))


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
