"""The arguments and options that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Source = Annotated[str, Argument(metavar="[SCENARIO]", help="A preset's name or a TOML file.")]
Out = Annotated[Path | None, Option("--out", metavar="DIR", help="Where results go. Without it nothing is written.")]
Force = Annotated[bool, Option("--force", help="Replace finished results in --out.")]
Json = Annotated[bool, Option("--json", help="Print summary.json, and nothing else, on stdout.")]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a scenario key, such as karma.cap=20. Repeatable."),
]
Commuters = Annotated[int | None, Option(metavar="N", help="Resize the population, and scale both capacities with it.")]
Days = Annotated[
    int | None, Option(metavar="N", help="Days measured.  [default: in run, until the gain is known; else 2000]")
]
BurnIn = Annotated[
    int | None,
    Option(metavar="N", help="Days run before them.  [default: 1000; less under decay; 18000 with table learners]"),
]
Replications = Annotated[int | None, Option(metavar="N", help="Independent runs.  [default: 4]")]
Seed = Annotated[int | None, Option(metavar="N", help="Fixes every number, whatever the threads.  [default: 1]")]
Threads = Annotated[int | None, Option(metavar="N", help="Threads.  [default: all cores; in a sweep, 1 per point]")]
PolicyFolder = Annotated[
    str | None, Option("--policy", metavar="DIR", help="Use the policy saved in DIR rather than solving.")
]
NoMeanField = Annotated[
    bool, Option("--no-mean-field", help="Skip the mean-field comparison where no simulated type needs it.")
]
Finite = Annotated[
    bool | None,
    Option(
        "--finite/--no-finite",
        help="Also find the equilibrium of this many commuters.  [default: if the mean-field policy does not hold]",
    ),
]
Engine = Annotated[
    str | None,
    Option(metavar="NAME", help="commuters (the default), or counts: fast at any size."),
]
Launch = Annotated[bool, Option("--launch", help="Study the first days, from equal balances and old habits.")]
Starts = Annotated[int | None, Option(metavar="N", help="Search for other mean-field equilibria from N starts.")]
Trace = Annotated[int, Option(metavar="N", help="Keep every day of N sampled commuters.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="For all the solving together.  [default: 300]")]
Tolerance = Annotated[float | None, Option(metavar="COST", help="The most that a certified policy may leave to save.")]
Workers = Annotated[int | None, Option(metavar="N", help="Local processes.  [default: all cores]")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster in place of local processes.")]
Ignored = Annotated[int | None, Option(hidden=True)]  # lets scripts pass `solve` what they pass `run`
