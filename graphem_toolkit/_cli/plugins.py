"""`graphem plugins`."""

import collections
import json

import attrs

from graphem_core import PluginInfo, list_plugins, plugin_failures
from graphem_toolkit._cli.terminal import say, write

_KEYS = ("kind", "name", "parameters", "summary", "distribution")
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
    plugins, failures = list_plugins(), plugin_failures()
    claims = collections.Counter((plugin.kind, plugin.name) for plugin in plugins)
    if as_json:
        rows = [
            {key: getattr(plugin, key) for key in _KEYS}
            | {"clash": claims[plugin.kind, plugin.name] > 1}
            for plugin in plugins
        ]
        listing = {"plugins": rows, "failures": [attrs.asdict(each) for each in failures]}
        write(json.dumps(listing, indent=2) + "\n")
        return
    for kind, heading in _HEADINGS.items():
        say(heading)
        listed = [plugin for plugin in plugins if plugin.kind == kind]
        for plugin in listed:
            _show(plugin, clash=claims[kind, plugin.name] > 1)
        if not listed:
            say("No plugin offers one.", indent="  ")
        say()
    say("Choose one as NAME, or as NAME:KEY=VALUE,... such as --prior laplace:weight=50.")
    if failures:
        say()
        say("Failures")
    for failure in failures:
        say(f"{failure.distribution} ({failure.entry_point}): {failure.cause}", indent="  ")


def _show(plugin: PluginInfo, *, clash: bool) -> None:
    parameters = f"({', '.join(plugin.parameters)})" if plugin.parameters else ""
    say(f"{plugin.name}{parameters}  [{plugin.distribution}]", indent="  ")
    hint = f"Another plugin has this name; choose this one as {plugin.distribution}/{plugin.name}."
    for line in filter(None, [plugin.summary, hint * clash]):
        say(line, indent=" " * 6)
