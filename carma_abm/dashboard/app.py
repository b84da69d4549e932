"""The dashboard's page."""

import os
from collections.abc import Callable
from importlib import resources
from typing import Any

import solara

from carma_abm.dashboard.choices import MENUS, TITLES, Choices, field_at_fault
from carma_abm.dashboard.launch import SCENARIO_VARIABLE
from carma_abm.dashboard.numbers import EVERYONE
from carma_abm.dashboard.player import Player, View
from carma_abm.labels import spoken
from carma_abm.report.page import templates
from carma_abm.scenario.load import PRESETS

_SOURCES = list(dict.fromkeys([os.environ.get(SCENARIO_VARIABLE, PRESETS[0]), *PRESETS]))
_SPEEDS = {f"{days:,} day{'s' * (days > 1)} a second": days for days in (1, 10, 100, 1000)} | {
    "As fast as it can": 10**6
}
_TEMPLATE, _STYLE = (
    resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("view.html", "view.css")
)
_RESULTS, _CARD_STYLE = templates().from_string(_TEMPLATE), templates().get_template("card.css").render()


_FIELDS = [{"key": key, "title": title, "menu": MENUS.get(key)} for key, title in TITLES.items()]


@solara.component_vue("settings.vue")
def _Settings(
    sources: list[str],
    fields: list[dict[str, Any]],
    stated: dict[str, str],
    stated_for: str,
    played: dict[str, str],
    edit: int,
    faults: dict[str, str],
    event_choose: Callable[[dict[str, Any]], None],
) -> None:
    """`stated` are the own settings of the source `stated_for`, and `played` those in force since that `edit`."""


@solara.component_vue("takeaway.vue")
def _Takeaway(command: str, scenario: str, edit: int) -> None:
    """`edit` counts the changes of setting that these are up to date with."""


@solara.component_vue("command.vue")
def _Command(caption: str, command: str) -> None: ...


def _choices(sent: dict[str, Any]) -> Choices:
    """The only file that is ever opened is the one from the command line."""
    typed = {key: str(text) for key, text in dict(sent["typed"]).items() if key in TITLES}
    return Choices(sent["source"] if sent["source"] in _SOURCES else _SOURCES[0], typed)


@solara.component
def Layout(children: list[Any] = []) -> None:  # noqa: B006 (Solara's own signature)
    solara.Div(children=children)


@solara.component
def Page() -> None:
    (choices, resets), set_setting = solara.use_state((Choices(_SOURCES[0]), 0))
    view, set_view = solara.use_state(View())
    previous, set_previous = solara.use_state(None)
    edit, set_edit = solara.use_state(0)
    playing, set_playing = solara.use_state(False)
    speed, set_speed = solara.use_state("100 days a second")
    player = solara.use_memo(lambda: Player(choices, set_view), [choices, resets])
    solara.use_effect(player.start, [player])
    solara.use_effect(lambda: player.play(_SPEEDS.get(speed, 0) * playing), [player, speed, playing])

    def choose(new: Choices, again: bool = False) -> None:
        if again or new != choices:
            player.close()
            if view.day and not again:
                set_previous(view)
            set_view(View(stated=view.stated if new.source == choices.source else {}))
            set_setting((new, resets + again))

    def take_edit(sent: dict[str, Any]) -> None:
        choose(_choices(sent))
        set_edit(int(sent["edit"]))

    exact = bool(view.command) and not playing  # while days go by, the command must stay as it is
    command = view.command if exact else view.plain_command
    is_current = view.choices == choices and bool(command or view.fault)
    solara.Title("CARMA")
    solara.Style(_STYLE + _CARD_STYLE)
    with solara.Row(gap="24px", classes=["carma"]):
        with solara.Column(gap="0", classes=["settings"]):
            _Settings(
                sources=_SOURCES,
                fields=_FIELDS,
                stated=dict(view.stated),
                stated_for=choices.source if view.stated or view.fault else "",
                played=dict(view.shown),
                edit=edit if is_current else -1,
                faults={field_at_fault(view.fault): view.fault},
                event_choose=take_edit,
            )
        with solara.Column(gap="0", classes=["results"]):
            with solara.Row(classes=["controls"]):
                label = "Pause" if playing else "Play"
                solara.Button(
                    label,
                    color="primary",
                    on_click=lambda: set_playing(not playing),
                    disabled=not (view.can_play or playing),
                )
                solara.Button("Step", on_click=player.step, disabled=playing or not view.can_play)
                if view.is_over:
                    solara.Button("More days", color="primary", on_click=player.go_on)
                solara.Button("Reset", on_click=lambda: choose(choices, again=True))
                solara.Select("Speed", values=list(_SPEEDS), value=speed, on_value=set_speed, classes=["speed"])
                _Takeaway(command=command, scenario=view.scenario_file, edit=edit if is_current else -1)
            solara.HTML(
                unsafe_innerHTML=_RESULTS.render(view=view, previous=previous, everyone=EVERYONE, spoken=spoken)
            )
            _Command(caption="The same numbers:" if exact else "To run this setting:", command=command)
