"""`graphem plugins`."""

import collections
import json
from typing import Any

import attrs

from graphem_core import list_plugins, plugin_failures
from graphem_toolkit._cli.terminal import say, write

_HEADINGS = {
    "prior": "Priors (--prior, --penalty)",
    "solver": "Solvers (--solver)",
    "estep": "E-steps (--estep)",
    "update": "Updates (--noise)",
    "model": "Models (--model)",
    "term": "Terms (--terms)",
    "transform": "Transforms (--transform)",
}


def show_plugins(*, as_json: bool) -> None:
    """Print what is registered, the names that clash, and what failed."""
    plugins, failures = _described(), plugin_failures()
    if as_json:
        listing = {"plugins": plugins, "failures": [attrs.asdict(each) for each in failures]}
        write(json.dumps(listing, indent=2) + "\n")
        return
    for kind, heading in _HEADINGS.items():
        say(heading)
        listed = [plugin for plugin in plugins if plugin["kind"] == kind]
        for plugin in listed:
            _show(plugin)
        if not listed:
            say("No plugin offers one.", indent="  ")
        say()
    say("Choose one as NAME, or as NAME:KEY=VALUE,... such as --prior laplace:weight=50.")
    if failures:
        say()
        say("Failures")
    for failure in failures:
        say(f"{failure.distribution} ({failure.entry_point}): {failure.cause}", indent="  ")


def _described() -> list[dict[str, Any]]:
    plugins = list_plugins()
    claims = collections.Counter((plugin.kind, plugin.name) for plugin in plugins)
    return [
        {
            "kind": plugin.kind,
            "name": plugin.name,
            "parameters": plugin.parameters,
            "summary": plugin.summary,
            "distribution": plugin.distribution,
            "clash": claims[plugin.kind, plugin.name] > 1,
        }
        for plugin in plugins
    ]


def _show(plugin: dict[str, Any]) -> None:
    name, distribution = plugin["name"], plugin["distribution"]
    parameters = f"({', '.join(plugin['parameters'])})" if plugin["parameters"] else ""
    say(f"{name}{parameters}  [{distribution}]", indent="  ")
    if plugin["summary"]:
        say(plugin["summary"], indent="      ")
    if plugin["clash"]:
        say(
            f"Another plugin has this name; choose this one as {distribution}/{name}.",
            indent=" " * 6,
        )
