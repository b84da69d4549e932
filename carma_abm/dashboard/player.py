"""One setting, solved and played on a thread of its own. The page only ever sees finished `View`s."""

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from carma_abm.dashboard.choices import Choices, Setting, in_page_words, settings_of
from carma_abm.dashboard.numbers import EVERYONE, Figures, Finding, Pair, Who, needs_the_finite_policy
from carma_abm.dashboard.picture import picture
from carma_abm.errors import CarmaError
from carma_abm.pipeline.request import stepwise_request
from carma_abm.progress import AbandonedError, abandoned, on_solver_step
from carma_abm.scenario.load import load_scenario
from carma_abm.scenario.sections import FINITE

_TURN = 0.1  # seconds of play between looks at the controls
_DRAWING = threading.Lock()  # matplotlib's fonts are shared between threads


@dataclass(frozen=True)
class View:
    choices: Choices | None = None  # that it shows
    stated: Mapping[str, str] = field(default_factory=dict)  # the source's own settings
    shown: Mapping[str, str] = field(default_factory=dict)  # those of the scenario that is played
    name: str = ""
    busy: bool = True
    solved: str = ""  # how far the solver has come
    fault: str = ""
    is_over: bool = False  # whether the days have run out
    day: int = 0
    left_out: int = 0
    table: Mapping[Who, Mapping[str, Figures]] = field(default_factory=dict)
    finding: Finding = field(default_factory=Finding)
    picture: bytes = b""
    command: str = ""  # that gives the same numbers
    plain_command: str = ""  # that runs the setting, for its usual days
    scenario_file: str = ""

    @property
    def can_play(self) -> bool:
        return not (self.fault or self.is_over)


class Player:
    """`speed` is in days a second, and 0 for a pause."""

    def __init__(self, choices: Choices, show: Callable[[View], object]) -> None:
        self._choices = choices
        self._show = show
        self._view = View(choices)
        self._closed, self._woken = threading.Event(), threading.Event()
        self._speed = 0.0
        self._steps = threading.Semaphore(0)
        self._due = dict[str, float]()
        self._pair: Pair | None = None
        self._more_days = threading.Event()
        self._solver_steps = 0
        self._began = time.monotonic()

    def start(self) -> Callable[[], None]:
        """Returns what stops it for good."""
        threading.Thread(target=self._work, daemon=True).start()
        return self.close

    def close(self) -> None:
        self._closed.set()
        self._woken.set()

    def play(self, speed: float) -> None:
        self._speed = speed
        self._woken.set()

    def step(self) -> None:
        self._steps.release()
        self._woken.set()

    def go_on(self) -> None:
        self._more_days.set()
        self._woken.set()

    def _note_solver_step(self) -> None:
        self._solver_steps += 1
        so_far = f"{self._solver_steps:,} steps in {time.monotonic() - self._began:.0f} seconds so far"
        if self._view.busy and (news := self._when_due("solved", False, lambda: so_far)):
            self._publish(**news)

    def _publish(self, **changes: Any) -> None:
        self._view = replace(self._view, **changes)
        if not self._closed.is_set():
            self._show(self._view)

    def _work(self) -> None:
        abandoned.set(self._closed)
        on_solver_step.set(self._note_solver_step)
        try:
            self._prepare()
            self._keep_playing()
        except AbandonedError:
            pass
        except CarmaError as error:
            self._publish(fault=in_page_words(str(error)), busy=False)
        except Exception as error:  # the controls must outlive even a fault of ours
            self._publish(fault=f"This setting could not be played ({type(error).__name__}: {error}).", busy=False)

    def _take(self, setting: Setting) -> None:
        self._setting, scenario = setting, setting.scenario
        self._publish(plain_command=setting.command, scenario_file=scenario.to_toml(), shown=settings_of(scenario))

    def _prepare(self) -> None:
        base = load_scenario(self._choices.source)
        self._publish(stated=settings_of(base))
        self._take(self._choices.setting(base))
        if "behaviour" not in self._choices.typed and needs_the_finite_policy(self._setting.scenario):
            finite = replace(self._choices, typed={**self._choices.typed, "behaviour": FINITE}).setting(base)
            self._take(replace(finite, name=self._setting.name))
        self._pair = Pair(stepwise_request(self._setting.scenario))
        self._refresh(in_full=True)

    def _when_due(self, name: str, now: bool, work: Callable[[], Any]) -> dict[str, Any]:
        """While days are playing, each slow part gets at most a fifth of the time."""
        if not now and time.monotonic() < self._due.get(name, 0):
            return {}
        began, result = time.monotonic(), work()
        self._due[name] = began + max(0.5, 5 * (time.monotonic() - began))
        return {name: result}

    def _numbers(self, pair: Pair) -> dict[str, Any]:
        day, command = pair.day, ""
        left_out = pair.karma.so_far().settings.burn_in if day else 0
        if day:
            command = (
                f"{self._setting.command} --burn-in {left_out} --days {day - left_out} --replications 1 --no-finite"
            )
        return {"day": day, "is_over": pair.is_over, "left_out": left_out, "command": command, "table": pair.table()}

    def _draw(self, pair: Pair) -> bytes:
        with _DRAWING:
            theory = pair.engines.outcomes["mean_field"]
            days = pair.karma.so_far() if pair.day else None
            return picture(pair.game, theory.solution if theory else None, days, self._view.table[EVERYONE]["cost"])

    def _refresh(self, in_full: bool) -> None:
        pair = self._pair
        if pair and (fresh := self._when_due("numbers", in_full, lambda: self._numbers(pair))):
            self._publish(**fresh["numbers"], name=self._setting.name, busy=False)
            slow = self._when_due("picture", in_full, lambda: self._draw(pair))
            self._publish(**slow | self._when_due("finding", in_full, pair.finding))

    def _lengthen(self, pair: Pair) -> None:
        if pair.is_over:
            pair.lengthen()
            self._publish(is_over=False)

    def _keep_playing(self) -> None:
        owed, stride, last, settled = 0.0, 1, time.monotonic(), True
        while self._pair and not self._closed.is_set():
            if self._more_days.is_set():
                self._more_days.clear()
                self._lengthen(self._pair)
            speed = self._speed * (not self._pair.is_over)
            now = time.monotonic()
            owed = min(owed + speed * (now - last), speed + 1) if speed else 0.0
            last = now
            if days := min(int(owed), stride) or int(self._steps.acquire(blocking=False)):
                self._pair.advance(days)
                owed, settled = max(owed - days, 0), False
                stride = max(1, min(2 * stride, int(_TURN * days / (time.monotonic() - now + 1e-6))))
                self._refresh(in_full=False)
            elif not speed and not settled:
                self._refresh(in_full=(settled := True))
            if (speed and owed < 1) or not (speed or days):
                self._woken.wait(_TURN if speed else None)
                self._woken.clear()
                last = last if speed else time.monotonic()
