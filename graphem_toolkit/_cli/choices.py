"""From the options as they were typed to the settings of a fit."""

import functools
import re
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from graphem_core import InputError, list_plugins
from graphem_core._checks import check_count
from graphem_toolkit._adjustments.options import KINDS
from graphem_toolkit._cli.matrices import known_model, matrix_files, read_edge_priors, with_matrices
from graphem_toolkit._cli.options import Estimating, Preparing, given
from graphem_toolkit._common.plugins import is_lost
from graphem_toolkit._common.words import listed
from graphem_toolkit._reading import look_up
from graphem_toolkit._task.settings import ADJUSTING, AUTO, Settings

_KNOWN = ("observation", "transition_covariance", "observation_covariance")
_OFF = ("off", "none")
_NUMBER = r"(\d+\.?\d*|\.\d+)([eE]-?\d+)?"
# For each option: its words beside "off", the form of its number, and that number in words.
_VALUES = {
    "outliers": (["auto", "on"], "", ""),
    "volatility": (["auto", "shared", "own"], "", ""),
    "hidden": (["auto"], r"\d{1,9}", "a whole number"),
    "min_share": (["auto"], _NUMBER, "a share below 1, such as 0.02"),
    "fdr": (["auto"], _NUMBER, "a rate between 0 and 1, such as 0.05"),
}


def known_files(options: Estimating) -> dict[str, Path]:
    """The files of a known model, by the names of its fields."""
    return {key: path for key, path in given(options).items() if key in _KNOWN}


def files_read(options: Estimating) -> list[Path]:
    """Every file that the options name."""
    priors = [*(options.priors or []), options.penalty or ""]
    of_priors = [path for prior in priors for path in matrix_files(prior).values()]
    return [*known_files(options).values(), *of_priors, *filter(None, [options.edge_priors])]


def make_settings(
    options: Estimating, runs: list[pd.DataFrame], seed: int, *, automatic: bool
) -> Settings:
    """Turn the text of each option into its value. The library checks the rest."""
    parameters: dict[str, Any] = {k: v for k, v in given(options).items() if k not in _KNOWN}
    if options.inputs is not None:
        parameters["inputs"] = (
            look_up(unless_off(options.inputs) or [], runs[0], "--inputs") or None
        )
    series = [name for name in runs[0].columns if name not in (parameters.get("inputs") or [])]
    readers: dict[str, Callable[[Any], Any]] = {
        "lags": _lags,
        "priors": lambda texts: [with_matrices(text, series) for text in texts],
        "penalty": lambda text: None if text == "none" else with_matrices(text, series),
        **{key: functools.partial(_value, key) for key in _VALUES},
        "transform": lambda text: _transform(text, runs[0][series], automatic),
        "baseline": _baseline,
        "terms": _terms,
        "changes": _changes,
        "by": unless_off,
        "step": unless_off,
        "edge_priors": read_edge_priors,
        "required": lambda texts: [_edge("--require", text, series) for text in texts],
        "forbidden": lambda texts: [_edge("--forbid", text, series) for text in texts],
    }
    parameters |= {key: read(parameters[key]) for key, read in readers.items() if key in parameters}
    parameters["random_state"] = check_count("--seed", seed, minimum=0)
    return Settings(**(AUTO if automatic else {}) | parameters)


def with_known_model(settings: Settings, options: Estimating, runs: list[pd.DataFrame]) -> Settings:
    """Add the model of the files -H, -Q and -R, which starts at the size of the prepared runs."""
    if not (files := known_files(options)):
        return settings
    if options.model is not None:
        raise InputError("--model and the files -H, -Q and -R each give a model; pass one.")
    return attrs.evolve(settings, model=known_model(files, runs))


def unless_off(text: str | None) -> str | None:
    """A flag's value, or None if it switches its option off."""
    return None if text in _OFF else text


def share_preparing(settings: Settings, preparing: Preparing) -> tuple[Settings, Preparing]:
    """Beside options that describe the series, --difference and --deseason are baselines.

    They then come after a transform, the inputs are not differenced, and forecasts keep the terms
    and the contexts.
    """
    kinds = ["difference"] * preparing.difference + ["yearly"] * preparing.deseason
    on = settings.switched_on()
    describing = {*ADJUSTING, "inputs", "terms", "step", "changes", "by", "per_run"}
    if not (kinds and on.keys() & describing):
        return settings, preparing
    asked = on.get("baseline", [])
    baseline = [*(asked if isinstance(asked, list) else [asked]), *kinds]
    return attrs.evolve(settings, baseline=baseline), Preparing()


def _value(key: str, text: str) -> Any:
    """One of the words that an option takes, or its number."""
    words, pattern, number = _VALUES[key]
    if text in _OFF:
        return None
    if text in words:
        return True if text == "on" else text
    if pattern and re.fullmatch(pattern, text):
        if key == "hidden":
            return int(text)
        if float(text) < 1 and (float(text) > 0 or key == "min_share"):
            return float(text)
    *some, last = filter(None, [*words, "off", number])
    raise InputError(f"--{key.replace('_', '-')} is {text!r}; pass {', '.join(some)} or {last}.")


def _transform(text: str, frame: pd.DataFrame, automatic: bool) -> Any:
    """One kind for all, or SERIES=KIND,... The series that are not named keep the default.

    A kind may be a plugin with parameters, as in share=logit:total=100,rain=log.
    """

    def kind(word: str) -> str | None:
        if word not in ("auto", *_OFF) and is_lost("transform", word):
            known = ", ".join(dict.fromkeys(plugin.name for plugin in list_plugins("transform")))
            raise InputError(
                f"--transform has {word!r}; pass auto, off, one of {known}, or a list such as "
                f"{frame.columns[0]}=log."
            )
        return unless_off(word)

    series = {str(name).casefold() for name in frame.columns}
    first = text.partition("=")[0]
    if "=" not in text or (":" in first and not series & set(first.casefold().split(","))):
        return kind(text)
    pair = r"([^=]+)=((?:\[.*?\]|[^,\[])+)(?:,|$)"
    if re.sub(pair, "", text):
        raise InputError(f"--transform is {text!r}; write SERIES=KIND, with commas between.")
    pairs: list[list[str]] = []
    for names, word in re.findall(pair, text):
        if (
            pairs
            and ":" in pairs[-1][1]
            and names.isidentifier()
            and names.casefold() not in series
        ):
            pairs[-1][1] += f",{names}={word}"
        else:
            pairs.append([names, word])
    kinds: dict[Hashable, str | None] = dict.fromkeys(frame.columns, "auto" if automatic else None)
    for names, word in pairs:
        kinds |= dict.fromkeys(look_up(names, frame, "--transform"), kind(word))
    return kinds


def _baseline(text: str) -> Any:
    if text in _OFF:
        return None
    items: list[str | float] = []
    for word in map(str.strip, text.split(",")):
        if word not in ("auto", *KINDS) and not re.fullmatch(_NUMBER, word):
            raise InputError(
                f"--baseline has {word!r}; pass off, or some of auto, {', '.join(KINDS)} and "
                "periods in steps."
            )
        items.append(word if word.isalpha() else float(word))
    return items if len(items) > 1 else items[0]


def _terms(texts: list[str]) -> Any:
    """A comma parts two terms only before a name, since a term's parameters have commas too."""
    parts = (re.split(r",(?=\s*[A-Za-z_][\w./-]*\s*(?:[:,]|$))", text) for text in texts)
    terms = [term.strip() for part in parts for term in part]
    if len(terms) == 1 and terms[0] in ("auto", *_OFF):
        return unless_off(terms[0])
    return terms


def _changes(text: str) -> Any:
    """Dates stay text, which the fit reads as its data have them. So does a year, such as 2020."""
    if text in ("auto", *_OFF):
        return unless_off(text)
    return [time.strip() for time in text.split(",")]


def _lags(text: str) -> int | str:
    if text == "auto":
        return text
    if not re.fullmatch(r"\d{1,9}", text) or int(text) == 0:
        raise InputError(f"--lags is {text!r}; pass a whole number of at least 1, or auto.")
    return int(text)


def _edge(flag: str, text: str, series: list[str]) -> tuple[str, str]:
    """Split at a colon or an arrow. Names may hold those too, so every place is tried."""
    splits = [
        (text[: mark.start()].strip(), text[mark.end() :].strip())
        for mark in re.finditer(":|->", text)
    ]
    # The task reports a misspelt name, and knows the states of a known model.
    edges = splits if len(splits) == 1 else [edge for edge in splits if set(edge) <= set(series)]
    if len(edges) != 1:
        raise InputError(
            f"{flag} is {text!r}; write one edge as SOURCE:TARGET. The series are {listed(series)}."
        )
    return edges[0]
