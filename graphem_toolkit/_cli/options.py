"""The options, in groups. A group is a panel of the help, and one argument of a command."""

import dataclasses
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Command = Callable[..., None]

_KEYWORDS = (
    "min_share|same_step|max_iter|penalty|lags|noise|stable|refit|fdr|transform|baseline|outliers|"
    "volatility|hidden|criterion|weight|inputs|n_jobs|edge_priors|average|terms|changes|by|"
    "per_run|step"
)
# Most are ordinary words too. They count with a value, as a subject, or as what to pass or drop.
_KEYWORD = re.compile(
    rf"(?<![^ ])({_KEYWORDS})=('[\w+-]+'|\w+(?:\.\d+)?)"
    rf"|^({_KEYWORDS})(?= is | has | names | asks )"
    rf"|(?:(?<=drop )|(?<=pass )|(?<=raise ))({_KEYWORDS})(?=[.,]| to )"
)
_SWITCHES = ("stable", "refit", "same-step", "average", "per-run")
_SPELT = {"None": "none", "False": "off", "True": "on"}


def grouped(command: Command) -> Command:
    """Show typer the fields of each dataclass among a command's parameters, as options."""
    parameters = inspect.signature(command).parameters
    groups = {key: p.annotation for key, p in parameters.items() if _is_group(p.annotation)}
    flat = [
        each.replace(kind=each.KEYWORD_ONLY)
        for key, p in parameters.items()
        for each in (inspect.signature(groups[key]).parameters.values() if key in groups else [p])
    ]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for key, group in groups.items():
            values[key] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run


def _is_group(annotation: Any) -> bool:
    return isinstance(annotation, type) and dataclasses.is_dataclass(annotation)


def given(group: Any) -> dict[str, Any]:
    """The options of a group that the user set. The others keep the library's defaults."""
    return {key: value for key, value in vars(group).items() if value not in (None, [], ())}


def as_flags(options: dict[str, Any]) -> str:
    """Options as they would be typed."""
    words = []
    for key, value in options.items():
        flag = key.replace("_", "-")
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, bool):
                words.append(f"--{flag}" if item else f"--no-{flag}")
            else:
                words.append(f"--{flag} {item}")
    return " ".join(words)


def in_flags(message: str) -> str:
    """A message of the library, with the keywords that it mentions spelt as flags."""

    def flag(match: re.Match[str]) -> str:
        key = (match[1] or match[3] or match[4]).removeprefix("n_").replace("_", "-")
        value = (match[2] or "").strip("'")
        if value in ("True", "False") and key in _SWITCHES:
            return as_flags({key: value == "True"})
        return f"--{key} {_SPELT.get(value, value)}".rstrip()

    return _KEYWORD.sub(flag, message)


def panel(title: str) -> Callable[..., Any]:
    """A maker of the options that the help shows under this title."""

    def option(flags: str, metavar: str | None, text: str, **more: Any) -> Any:
        return typer.Option(
            *flags.split(),
            metavar=metavar,
            help=text,
            rich_help_panel=title,
            show_default=False,
            **more,
        )

    return option


_prepare = panel("Preparing the series")
_find = panel("What to look for (each is auto in discover, and off in fit)")
_graph = panel("The graph")
_known = panel("A known model")
_uncertainty = panel("Uncertainty")
_work = panel("Computing")


@dataclasses.dataclass(frozen=True)
class Preparing:
    """The keywords of `Preparation.learn`."""

    difference: Annotated[
        bool, _prepare("--difference", None, "Fit the changes from one step to the next.")
    ] = False
    deseason: Annotated[
        bool, _prepare("--deseason", None, "Subtract each calendar month's mean.")
    ] = False


@dataclasses.dataclass(frozen=True)
class Estimating:
    """The parameters of `GraphEM`, as they are typed, and the files of a known model."""

    transform: Annotated[
        str | None,
        _find("--transform", "X", "auto, off, log, sqrt, a plugin, or SERIES=X,..."),
    ] = None
    baseline: Annotated[
        str | None,
        _find(
            "--baseline",
            "X,...",
            "What to subtract: auto, off, yearly, weekly, daily, cycle, trend, shift, runs, "
            "drift, difference, or a period in steps.",
        ),
    ] = None
    outliers: Annotated[
        str | None, _find("--outliers", "X", "Turn bad readings into gaps: auto, off or on.")
    ] = None
    volatility: Annotated[
        str | None,
        _find("--volatility", "X", "Let stormy stretches count less: auto, off, shared or own."),
    ] = None
    hidden: Annotated[
        str | None, _find("--hidden", "N", "Drivers that were not measured: auto, off or a number.")
    ] = None
    same_step: Annotated[
        bool | None, _find("--same-step/--no-same-step", None, "Links faster than the sampling.")
    ] = None
    min_share: Annotated[
        str | None,
        _find(
            "--min-share",
            "X",
            "What an edge must explain of its target: auto, off, or a share such as 0.02.",
        ),
    ] = None
    average: Annotated[
        bool | None,
        _find("--average/--no-average", None, "Weigh rival explanations, in place of picking one."),
    ] = None
    terms: Annotated[
        list[str] | None,
        _find(
            "--terms",
            "X,...",
            "Forms of an edge beside a straight line: auto, off, or terms from graphem plugins.",
        ),
    ] = None
    changes: Annotated[
        str | None,
        _find("--changes", "X,...", "When the graph changes: auto, off, or the times to test."),
    ] = None
    per_run: Annotated[
        bool | None,
        _find("--per-run/--no-per-run", None, "Each run's own graph, and subgroups of runs."),
    ] = None
    step: Annotated[
        str | None,
        _find("--step", "X", "The grid for uneven times: auto, off, or a duration such as 15min."),
    ] = None

    by: Annotated[
        str | None, _graph("--by", "COLUMN", "Compare the groups or conditions in this column.")
    ] = None
    inputs: Annotated[
        str | None,
        _graph("--inputs", "A,B", "Columns that drive the series, and are not modelled."),
    ] = None
    fdr: Annotated[
        str | None,
        _graph(
            "--fdr",
            "X",
            "The share of false edges to allow, such as 0.05. Default: keep each edge that is "
            "more likely than not.",
        ),
    ] = None
    lags: Annotated[
        str | None,
        _graph("--lags", "P", "How far back edges reach. Default: auto in discover, 1 in fit."),
    ] = None
    priors: Annotated[
        list[str] | None,
        _graph(
            "--prior",
            "CHOICE",
            "A penalty or a constraint, as NAME:KEY=VALUE,... KEY=@FILE reads a matrix. "
            "Repeatable; see graphem plugins.",
        ),
    ] = None
    penalty: Annotated[
        str | None,
        _graph(
            "--penalty",
            "CHOICE",
            "'spike-slab' gives each edge a probability, as discover does. Or a prior whose "
            "weight is chosen, 'adaptive' or 'none'.",
        ),
    ] = None
    weight: Annotated[
        float | None, _graph("--weight", "X", "That weight, fixed. More gives fewer edges.")
    ] = None
    criterion: Annotated[
        str | None, _graph("--criterion", "X", "Choose the weight by 'bic' or by 'cv'.")
    ] = None
    refit: Annotated[
        bool | None,
        _graph("--refit/--no-refit", None, "Refit the kept edges unshrunk. Default: yes."),
    ] = None
    noise: Annotated[
        str | None,
        _graph(
            "--noise",
            "CHOICE",
            "A noise model, such as 'state' or 'state+measurement', or an update for the shocks.",
        ),
    ] = None
    required: Annotated[
        list[str] | None, _graph("--require", "A:B", "Keep the edge from A to B. Repeatable.")
    ] = None
    forbidden: Annotated[
        list[str] | None, _graph("--forbid", "A:B", "Rule out the edge from A to B. Repeatable.")
    ] = None
    edge_priors: Annotated[
        Path | None,
        _graph(
            "--edge-priors",
            "FILE",
            "What you believed before the data: columns source,target,probability, or a labelled "
            "matrix with a row for each target.",
        ),
    ] = None
    stable: Annotated[bool, _graph("--stable", None, "Keep the spectral radius below 1.")] = False

    transition_covariance: Annotated[
        Path | None, _known("--transition-covariance -Q", "FILE", "The state noise. Needs -R.")
    ] = None
    observation_covariance: Annotated[
        Path | None,
        _known("--observation-covariance -R", "FILE", "The measurement noise. Needs -Q."),
    ] = None
    observation: Annotated[
        Path | None, _known("--observation -H", "FILE", "Series by states. Default: identity.")
    ] = None
    model: Annotated[
        str | None, _known("--model", "CHOICE", "A registered model, in place of the files.")
    ] = None

    solver: Annotated[str | None, _work("--solver", "CHOICE", "The M-step solver.")] = None
    estep: Annotated[str | None, _work("--estep", "CHOICE", "The E-step.")] = None
    tol: Annotated[
        float | None, _work("--tol", "X", "Stop EM at this relative change of the model.")
    ] = None
    max_iter: Annotated[
        int | None, _work("--max-iter", "N", "Stop EM after this many iterations.")
    ] = None
    n_jobs: Annotated[
        int | None, _work("--jobs", "N", "Worker processes; -1 is one a core. Default: 1.")
    ] = None


@dataclasses.dataclass(frozen=True)
class Resampling:
    """The bootstrap, and the intervals."""

    bootstrap: Annotated[
        int | None,
        _uncertainty(
            "--bootstrap", "N", "Refit N resamples: a frequency and an interval for each edge."
        ),
    ] = None
    level: Annotated[
        float,
        _uncertainty(
            "--level",
            "X",
            "The coverage of the printed and the bootstrap intervals. Default: 0.9, as is fixed "
            "for the others in the report.",
        ),
    ] = 0.9
    seed: Annotated[int, _uncertainty("--seed", "N", "Draws the resamples. Default: 0.")] = 0
