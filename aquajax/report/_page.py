"""A report as one HTML page that needs no network."""

import base64
import functools
import importlib.metadata
import platform
import shlex
import sys

import jinja2

from aquajax._wording import printable
from aquajax.report._cells import excerpt
from aquajax.report._report import Report
from aquajax.report._warnings import merged

_PACKAGES = ("aquajax", "jax", "diffrax", "equinox", "optax", "optimistix", "numpy")


def as_html(report: Report) -> str:
    """The usual page: the answer, the pictures and the tables."""
    pictures = [(p.title, base64.b64encode(p.png).decode()) for p in report.pictures]
    tables = [excerpt(table) for table in report.visible_tables]
    return render("page.html", report, pictures=pictures, tables=tables)


def render(template: str, report: Report, **values: object) -> str:
    """Fill a template of this package. Whatever is put into it is escaped."""
    command = shlex.join(["aquajax", *sys.argv[1:]])
    return compiled(template).render(
        report=report, warnings=merged(report.warnings), command=command, **values
    )


@functools.cache
def compiled(template: str) -> jinja2.Template:
    """A template of this package, which knows the `versions` of the libraries."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("aquajax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    versions = [f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES]
    environment.globals["versions"] = ", ".join([*versions, f"Python {platform.python_version()}"])
    return environment.get_template(template)
