"""Write a study as a page, a table or a picture."""

import json
import os
import shlex
from typing import Any

from aiida import orm

from aiida_liberi.errors import InputError
from aiida_liberi.machine.safe_write import replacing
from aiida_liberi.report import table
from aiida_liberi.report.page import embedded, render, save_figure
from aiida_liberi.report.suffixes import STUDY, checked_suffix
from aiida_liberi.report.terminal import as_text


def write_report(node: orm.ProcessNode, path: str | os.PathLike) -> None:
    """Write a WorkChain's study: the report as .html, its table as .csv, or its plot as a picture."""
    suffix = checked_suffix(path, STUDY, "a study")
    if not isinstance(node, orm.WorkChainNode) or "study" not in node.outputs:
        raise InputError(f"node {node.pk} has no study to report")
    study = node.outputs.study.get_dict()
    title = node.label or study["formula"]
    with replacing(path) as temporary:
        if suffix == ".csv":
            table.write_csv(temporary, study, title)
        elif suffix == ".html":
            temporary.write_text(_page(node, study, title), encoding="utf-8")
        else:
            from aiida_liberi.report.plots import overview

            save_figure(overview(study), temporary, suffix)


def _page(node: orm.ProcessNode, study: table.Study, title: str) -> str:
    from aiida_liberi.report import plots

    settings = None if study["recommended"] is None else table.essential_settings(study)
    columns, digits = table.number_columns(study)
    return render(
        "study.html",
        node,
        _nodes(node),
        study=study,
        title=title,
        settings=settings,
        picks={name: as_text(settings[name]) for name in table.varied(study)} if settings else {},
        command=settings and table.next_command(study, shlex.quote(json.dumps(settings))),
        against_automatic=table.against_automatic(study),
        reference={name: as_text(value) for name, value in study["reference"]["settings"].items()},
        varied=table.varied(study),
        measure=table.MEASURES[study["measure"]],
        unit=table.unit_of(study),
        rows=[{**row, "verdict": table.verdict_of(row)} for row in table.rows_of(study)],
        value_names=table.value_names(study),
        columns=columns,
        digits=digits,
        overview=embedded(plots.overview(study)),
        radial=embedded(plots.radial_functions(node.outputs.reference.get_system().bases)),
    )


def _nodes(node: orm.ProcessNode) -> list[tuple[str, Any]]:
    """The nodes of the page's table of provenance, each with its description."""
    named: list[tuple[str, Any]] = [("The study", node), ("Structure", node.inputs.structure)]
    named += [(f"Basis {basis.get_description()}", basis) for basis in node.inputs.bases.values()]
    outputs = {"reference": "Reference run", "result": "Recommended run", "settings": "Recommended settings"}
    named += [(text, node.outputs[name]) for name, text in outputs.items() if name in node.outputs]
    return named
