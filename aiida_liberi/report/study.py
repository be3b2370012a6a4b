"""Write a study as a page, a table or a picture."""

import base64
import io
import json
import os
import shlex
import warnings
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from aiida import orm

from aiida_liberi import __version__
from aiida_liberi.errors import InputError
from aiida_liberi.machine.safe_write import check_writable, replacing
from aiida_liberi.report import table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".html", ".csv", ".png", ".svg", ".pdf")


def check_report(path: str | os.PathLike) -> str:
    """Refuse a file that could not be written, before the study runs. Returns its suffix."""
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(f"{path}: a study is written as {', '.join(SUFFIXES)}")
    check_writable(path)
    return suffix


def write_report(node: orm.ProcessNode, path: str | os.PathLike) -> None:
    """Write a WorkChain's study: the report as .html, its table as .csv, or its plot as a picture."""
    suffix = check_report(path)
    if not isinstance(node, orm.WorkChainNode) or "study" not in node.outputs:
        raise InputError(f"node {node.pk} has no study to report")
    study = node.outputs.study.get_dict()
    title = node.label or study["formula"]
    with replacing(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the plots' font lacks
        if suffix == ".csv":
            table.write_csv(temporary, study, title)
        elif suffix == ".html":
            temporary.write_text(_page(node, study, title), encoding="utf-8")
        else:
            from aiida_liberi.report.plots import overview

            overview(study).savefig(temporary, format=suffix[1:], dpi=110)


def _page(node: orm.ProcessNode, study: table.Study, title: str) -> str:
    import jinja2

    from aiida_liberi.report import plots

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(resources.files(__package__).joinpath("study.html").read_text("utf-8"))
    settings = None if study["recommended"] is None else study["recommended"]["settings"]
    return template.render(
        study=study,
        title=title,
        settings=settings,
        settings_word=shlex.quote(json.dumps(settings)),
        varied=table.varied(study),
        measure=table.MEASURES[study["measure"]],
        rows=[{**row, "verdict": table.verdict_of(row)} for row in table.rows_of(study)],
        value_names=table.value_names(study),
        overview=_embedded(plots.overview(study)),
        centers=_embedded(plots.centers(study)),
        radial=_embedded(plots.radial_functions(node.outputs.reference.get_system().bases)),
        nodes=_nodes(node),
        uuid=node.uuid,
        created=node.ctime.date().isoformat(),
        version=__version__,
    )


def _nodes(node: orm.ProcessNode) -> list[tuple[str, str]]:
    """The description and UUID of each node in the page's table of provenance."""
    named: list[tuple[str, Any]] = [("The study", node), ("Structure", node.inputs.structure)]
    named += [(f"Basis {basis.get_description()}", basis) for basis in node.inputs.bases.values()]
    outputs = {"reference": "Reference run", "result": "Recommended run", "settings": "Recommended settings"}
    named += [(text, node.outputs[name]) for name, text in outputs.items() if name in node.outputs]
    return [(text, each.uuid) for text, each in named]


def _embedded(figure: "Figure | None") -> str | None:
    """A figure as an SVG data URL. As the source of an <img>, no browser runs a script that is in it."""
    if figure is None:
        return None
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
