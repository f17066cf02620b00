"""What a release made public stays so. Each release-*.json describes one: never edit it.

To describe a new release, run this file with it installed, and keep what it prints.
"""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import typer

from graphem_core import list_plugins
from graphem_toolkit._cli import app

MODULES = [
    *(f"graphem_{name}" for name in ("core", "core.testing", "priors", "solvers", "toolkit")),
    *(f"graphem_toolkit.{name}" for name in ("baselines", "datasets", "metrics", "plots")),
]
RELEASES = sorted(Path(__file__).parent.glob("release-*.json"))


def parameters(thing):
    """Each as name, name=default or *name=default, where the star says keyword only."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        "*" * (p.kind is p.KEYWORD_ONLY)
        + p.name
        + ("" if p.default is p.empty else f"={p.default!r}")
        for p in found
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def python_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            yield f"{module.__name__}.{name}", parameters(thing)
            bases = thing.__mro__ if isinstance(thing, type) else []
            own = [base for base in bases if base.__module__.startswith("graphem_")]
            members = {m for base in own for m in [*vars(base), *inspect.get_annotations(base)]}
            # scikit-learn writes the set_*_request methods.
            for member in sorted(m for m in members if not m.startswith(("_", "set_"))):
                method = getattr(thing, member, None)
                yield f"{module.__name__}.{name}.{member}", parameters(method)


def flags(command, words="graphem"):
    yield words, []
    for option in command.params:
        for flag in [*option.opts, *option.secondary_opts]:
            yield f"{words} {flag}", [f"*default={option.default}"]
    for name, inner in getattr(command, "commands", {}).items():
        yield from flags(inner, f"{words} {name}")


def surface():
    own = [plugin for plugin in list_plugins() if plugin.distribution == "graphem-ssm"]
    plugins = {f"{plugin.kind} {plugin.name}": parameters(plugin.factory) for plugin in own}
    return dict(python_names()) | plugins | dict(flags(typer.main.get_command(app)))


def breaks(old, new):
    """Say how a call with the old parameters could fail, or mean something else, with the new."""
    bare = [each.lstrip("*").partition("=")[0] for each in new]
    kept = set()
    for place, each in enumerate(old):
        name, _, default = each.lstrip("*").partition("=")
        kept.add(name)
        if name not in bare:
            yield f"{name} is gone"
            continue
        now = new[bare.index(name)]
        if not each.startswith("*") and (now.startswith("*") or bare.index(name) != place):
            yield f"{name} has moved"
        if default and now.partition("=")[2] != default:
            yield f"{each} has become {now}"
    for name, each in zip(bare, new, strict=True):
        if name not in kept and "=" not in each:
            yield f"{name} is new, and has no default"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_defaults_and_flags_remain(release):
    released, today = json.loads(release.read_text()), surface()
    assert [name for name in released if name not in today] == []
    faults = [(name, why) for name in released for why in breaks(released[name], today[name])]
    assert faults == []


@pytest.mark.parametrize(
    "new", [["a"], ["b=1", "a"], ["a", "b=2"], ["a", "*b=1"], ["a", "b=1", "*c"], ["a", "b"]]
)
def test_each_kind_of_break_is_seen(new):
    assert list(breaks(["a", "b=1"], new))
    assert not list(breaks(["a", "b=1"], ["a=0", "b=1", "*c=2"]))


def test_every_public_argument_of_the_toolkit_is_documented():
    lacking = []
    for name, arguments in python_names():
        if name.startswith("graphem_toolkit") and arguments:
            text = inspect.getdoc(pkgutil.resolve_name(name)).partition("Parameters\n----------")[2]
            heads = [line.partition(" : ")[0] for line in text.splitlines() if line[:1].isalpha()]
            listed = {"self", *", ".join(heads).split(", ")}
            lacking += [
                (name, a) for a in arguments if a.lstrip("*").partition("=")[0] not in listed
            ]
    assert lacking == []


if __name__ == "__main__":
    rows = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
