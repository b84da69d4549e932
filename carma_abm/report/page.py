"""The HTML page. It holds everything that it shows, runs no script, and escapes all text."""

import base64
import functools
import shlex
from collections.abc import Sequence
from typing import Any

import jinja2
import tomli_w

from carma_abm.analysis.data import RunData, SweepData
from carma_abm.report import tables, words
from carma_abm.report.figures import pictures
from carma_abm.report.rendering import Picture, font_warnings
from carma_abm.report.sweep_words import sweep_findings
from carma_abm.scenario.sections import SOLVED
from carma_abm.storage import GIVEN, portable


@functools.cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("carma_abm.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment


def _command(result: RunData) -> str:
    """Results from version 0.1 hold no copy of a policy that was given, other than the one that was followed."""
    summary = result.summary
    options = dict(summary.get("options", {}))
    if settings := summary["settings"]:
        options = settings | {"seed": summary["seed"], "trace": settings["trace"] or None} | options
    if result.given_policy:
        options["policy"] = GIVEN
    elif summary["policy_source"] not in ("solved", "learned"):
        fixed = all(kind.behaviour in SOLVED for kind in result.scenario.types)
        options["policy"] = "." if fixed else summary["policy_source"]
    flags = (
        f"--{'no-' * (value is False)}{key.replace('_', '-')}"
        + f" {shlex.quote(str(value))}" * (type(value) is not bool)
        for key, value in options.items()
        if value is not None
    )
    return " ".join([f"carma {'run' if settings else 'solve'} scenario.toml", *flags])


def _content(result: RunData | SweepData, drawn: Sequence[Picture]) -> dict[str, Any]:
    sections: dict[str, list[Picture]] = {}
    for picture in drawn:
        sections.setdefault(picture.section, []).append(picture)
    shared = {
        "warnings": result.warnings + font_warnings(drawn),
        "sections": sections,
        "version": result.summary["version"],
    }
    if isinstance(result, SweepData):
        return shared | {
            "title": f"CARMA as {' and '.join(result.keys)} change{'s' * (len(result.keys) == 1)}",
            "findings": sweep_findings(result),
            "tables": [tables.sweep_table(result, 500)],
            "facts": None,
            "command": "carma sweep again.toml --out again",
            "files": {"again.toml": tomli_w.dumps(result.summary["study"]["file"])},
        }
    size = f"{result.scenario.commuters:,} commuters" if result.summary["simulated"] else "the mean field"
    return shared | {
        "title": f"CARMA with {size}",
        "findings": words.findings(result),
        "tables": [tables.overall(result), *tables.by_type(result), *tables.by_vot(result)],
        "facts": tables.commuter_facts(result),
        "command": _command(result),
        "files": {"scenario.toml": tomli_w.dumps(portable(result.summary["scenario"]))},
    }


def page_html(result: RunData | SweepData, drawn: Sequence[Picture]) -> str:
    return templates().get_template("report.html").render(_content(result, drawn))


def notebook_html(result: RunData | SweepData) -> str:
    return templates().get_template("notebook.html").render(_content(result, pictures(result, most=2)))
