"""A report as one HTML page that needs no network."""

import base64
import importlib.metadata
import io
import platform
import shlex
import sys
import warnings
from collections.abc import Mapping

import jinja2
from matplotlib.figure import Figure

from aquajax.plots._style import SIZE
from aquajax.report._cells import excerpt, printable
from aquajax.report._report import Picture, Report

_PACKAGES = ("aquajax", "jax", "diffrax", "equinox", "optax", "optimistix", "numpy")


def as_png(picture: Picture) -> bytes:
    """Draw a picture, without pyplot and so without a display."""
    rows, columns = picture.panels
    size = (SIZE[0] * (1 + 0.3 * (columns - 1)), SIZE[1] * (1 + 0.55 * (rows - 1)))
    figure = Figure(figsize=size, layout="constrained")
    picture.draw(figure.subplots(rows, columns, subplot_kw={"projection": picture.projection}))
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # One for each letter that the font lacks. The picture shows a box, and the tables the name.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="png", dpi=150)
    return buffer.getvalue()


def as_html(report: Report, images: Mapping[str, bytes]) -> str:
    """The page, given each picture's PNG by its file name."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("aquajax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=printable,
    )
    versions = [f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES]
    return environment.get_template("page.html").render(
        report=report,
        pictures=[(p.title, base64.b64encode(images[p.file]).decode()) for p in report.pictures],
        tables=[(t.title, *excerpt(t)) for t in report.tables if t.rows and len(t.frame)],
        command=shlex.join(["aquajax", *sys.argv[1:]]),
        versions=", ".join([*versions, f"Python {platform.python_version()}"]),
    )
