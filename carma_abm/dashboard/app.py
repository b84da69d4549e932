"""The dashboard's page."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import solara
import solara.lab
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mesa.visualization import SolaraViz
from mesa.visualization.utils import update_counter

from carma_abm.dashboard.launch import SCENARIO_VARIABLE
from carma_abm.dashboard.model import AS_IN_SCENARIO, Choices, WatchedModel
from carma_abm.errors import CarmaError
from carma_abm.plots.people import karma_curves
from carma_abm.plots.road import by_interval
from carma_abm.plots.style import COLOURS, COST, legend, prepared
from carma_abm.scenario.load import PRESETS
from carma_abm.scenario.sections import BEHAVIOURS

_SOURCES = list(dict.fromkeys([os.environ.get(SCENARIO_VARIABLE, PRESETS[0]), *PRESETS]))
_FIELDS = {"commuters": "Commuters", "adoption": "Adoption (%)", "cap": "Karma cap"}
_DAYS_SHOWN = 2000


def _queues(model: WatchedModel, ax: Axes) -> None:
    by_interval(model.compared_intervals(), ax, {"wait": ""}, "Slow-lane wait (min)")


def _bids(model: WatchedModel, ax: Axes) -> None:
    by_interval(model.compared_intervals(), ax, {"threshold_bid": ""}, "Threshold bid (credits)")


def _karma(model: WatchedModel, ax: Axes) -> None:
    karma_curves(model.compared_karma(), ax)


def _cost(model: WatchedModel, ax: Axes) -> None:
    days = model.datacollector.model_vars
    prepared(ax, "Day", COST)
    ax.plot(days["day"][-_DAYS_SHOWN:], days["cost"][-_DAYS_SHOWN:], ".-", color=COLOURS[0], label="simulated")
    if model.mean_field_cost is not None:
        ax.axhline(model.mean_field_cost, color="black", linestyle="--", linewidth=1, label="mean field")
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)  # type: ignore[call-arg]
    legend(ax)


@solara.component
def _Panel(draw: Callable[[WatchedModel, Axes], None], model: WatchedModel) -> None:
    update_counter.get()
    figure = Figure(figsize=(5.2, 3.4), layout="constrained")
    draw(model, figure.subplots())
    solara.FigureMatplotlib(figure, format="png", dpi=100)


def _built(choices: Choices) -> WatchedModel | str:
    """The model, or what is wrong with the settings."""
    try:
        return WatchedModel(choices.scenario())
    except CarmaError as error:
        return str(error)


@solara.component
def _Settings(choices: Choices, set_choices: Callable[[Choices], None]) -> None:
    def change(field: str, value: Any) -> None:
        set_choices(dataclasses.replace(choices, **{field: value}))

    with solara.Card("Scenario"):
        solara.Select(
            "Start from", values=_SOURCES, value=choices.source, on_value=lambda s: set_choices(Choices.of(s))
        )
        for field, label in _FIELDS.items():
            solara.InputText(label, value=getattr(choices, field), on_value=functools.partial(change, field))
        behaviours = [AS_IN_SCENARIO, *BEHAVIOURS]
        solara.Select(
            "Behaviour", values=behaviours, value=choices.behaviour, on_value=functools.partial(change, "behaviour")
        )


@solara.component
def Page() -> None:
    choices, set_choices = solara.use_state(solara.use_memo(lambda: Choices.of(_SOURCES[0]), []))
    task = solara.lab.use_task(lambda: (choices, _built(choices)), dependencies=[choices], prefer_threaded=True)
    solara.Title("CARMA")
    with solara.Sidebar():
        _Settings(choices, set_choices)
    made_for, model = task.value or (None, "")
    if made_for != choices:
        solara.Text("Solving the mean-field equilibrium. The first solve also compiles, for up to a minute.")
        solara.ProgressLinear(True)
    elif isinstance(model, str):
        solara.Error(model)
    else:
        if model.equilibrium is None:
            solara.Warning("No equilibrium could be certified, so the mean field is not drawn.")
        panels = [(functools.partial(_Panel, draw), 0) for draw in (_queues, _bids, _karma, _cost)]
        parameters = {"scenario": model.played}
        SolaraViz(model, components=panels, model_params=parameters, name="CARMA").key(repr(choices))
