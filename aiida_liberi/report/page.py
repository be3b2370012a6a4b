"""What the reports share: an HTML page that is one file, and figures as files or inside that page."""

import base64
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from aiida_liberi import __version__

if TYPE_CHECKING:
    from aiida import orm
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def render(
    template: str, node: "orm.Node", provenance: Sequence[tuple[str, "orm.Node"]], **values: Any
) -> str:
    """Fill in a template that extends page.html. All values are escaped.

    `node` is what the page is about. `provenance` lists the nodes to name at its end, each with a description.
    """
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    return environment.get_template(template).render(
        nodes=[(text, each.uuid) for text, each in provenance],
        uuid=node.uuid,
        created=node.ctime.date().isoformat(),
        version=__version__,
        **values,
    )


def save_figure(figure: "Figure", target: Path | BinaryIO, suffix: str) -> None:
    """Write a figure in the format that a suffix such as ``.png`` names."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the plots' font lacks
        metadata = {"Date": None} if suffix == ".svg" else None
        figure.savefig(target, format=suffix[1:], dpi=130, metadata=metadata)


def embedded(figure: "Figure | None") -> str | None:
    """A figure as an SVG data URL. As the source of an <img>, no browser runs a script that is in it."""
    if figure is None:
        return None
    buffer = io.BytesIO()
    save_figure(figure, buffer, ".svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
