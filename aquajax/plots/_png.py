"""A picture as a PNG file, drawn without pyplot and so without a display."""

import io
from collections.abc import Callable

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from aquajax.plots._fonts import find_fonts
from aquajax.plots._style import SIZE


def as_png(draw: Callable[..., object], panels: tuple[int, int], projection: str | None) -> bytes:
    """What `draw` puts on one Axes, or on an array of them for several `panels`."""
    rows, columns = panels
    size = (SIZE[0] * (1 + 0.3 * (columns - 1)), SIZE[1] * (1 + 0.55 * (rows - 1)))
    layout = ConstrainedLayoutEngine()
    figure = Figure(figsize=size, dpi=150, layout=layout)
    draw(figure.subplots(rows, columns, subplot_kw={"projection": projection}))
    for ax in figure.axes:
        find_fonts(ax)
    # Laid out here, once. `savefig` would draw the whole figure an extra time to do it.
    layout.execute(figure)
    figure.set_layout_engine(None)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()
