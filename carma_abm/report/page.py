"""The HTML page. It holds everything that it shows, runs no script, and escapes all text."""

import base64
import functools
from collections.abc import Sequence
from typing import Any

import jinja2
import tomli_w

from carma_abm.files.systems import command_line
from carma_abm.labels import spoken
from carma_abm.plots.style import look_of
from carma_abm.report.content import ANSWER, card_of, doubts_of, other_warnings, sections_of
from carma_abm.report.figures import pictures
from carma_abm.report.rendering import Picture, font_warnings
from carma_abm.results.data import RunData, SweepData
from carma_abm.results.storage import GIVEN, portable


@functools.cache
def templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("carma_abm.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment


def _command(result: RunData) -> str:
    summary = result.summary
    options = dict(summary["options"])
    if settings := summary["settings"]:
        options = settings | {"seed": summary["seed"], "trace": settings["trace"] or None} | options
    if result.given_policy:
        options["policy"] = GIVEN
    elif summary["policy_source"] not in ("solved", "learned"):
        fixed = result.scenario.on_fixed_policies
        options["policy"] = "." if fixed else summary["policy_source"]
    words = ["carma", "run" if settings else "solve", "scenario.toml"]
    for key, value in options.items():
        flag = key.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        elif value is not None:
            words += [f"--{flag}", str(value)]
    return command_line(words)


def _again(result: RunData | SweepData) -> dict[str, Any]:
    if isinstance(result, SweepData):
        files = {"again.toml": tomli_w.dumps(result.summary["study"]["file"])}
        return {"command": "carma sweep again.toml --out again", "files": files}
    return {
        "command": "carma run scenario.toml\ncarma sweep study.toml" if result.study else _command(result),
        "files": {"scenario.toml": tomli_w.dumps(portable(result.summary["scenario"]))},
    }


def _content(result: RunData | SweepData, drawn: Sequence[Picture]) -> dict[str, Any]:
    by_section: dict[str, list[Picture]] = {}
    for picture in drawn:
        by_section.setdefault(picture.section, []).append(picture)
    groups = result.groups
    marks = {
        label: (look_of(place)["color"], groups.number(label), spoken(label, groups.place))
        for label, place in groups.place.items()
    }
    return _again(result) | {
        "card": card_of(result),
        "doubts": doubts_of(result),
        "first_pictures": by_section.get(ANSWER, []),
        "sections": [(section, by_section.get(section.title, [])) for section in sections_of(result)],
        "warnings": other_warnings(result) + font_warnings(drawn),
        "marks": marks,
        "version": result.summary["version"],
    }


def page_html(result: RunData | SweepData, drawn: Sequence[Picture]) -> str:
    return templates().get_template("report.html").render(_content(result, drawn))


def notebook_html(result: RunData | SweepData) -> str:
    return templates().get_template("notebook.html").render(_content(result, pictures(result, most=1)))
