"""Fills a report's template, with its figures inside the page."""

import base64
import io
from collections.abc import Callable, Mapping
from importlib.resources import files
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from rigctl.storage.writing import replace_text


def write_page(out: Path, package: str, content: Mapping[str, object], **filters: Callable[..., str]) -> None:
    """Makes report.html of the page.html in `package`."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"image": _image, **filters}
    template = environment.from_string(files(package).joinpath("page.html").read_text(encoding="utf-8"))
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    replace_text(out / "report.html", template.render(content, style=style))


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
