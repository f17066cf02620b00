"""Finding plugins in real dist-info folders, and choosing them by name."""

import sys
import textwrap

import numpy as np
import pytest

from graphem_core import (
    InputError,
    PluginError,
    create,
    find_plugin,
    fit,
    list_plugins,
    plugin_failures,
    register,
    unregister,
)
from graphem_core._discovery import discover
from graphem_priors import Gaussian, Laplace

PRELUDE = '''
from graphem_core import Prior, hookimpl

class Ridge:
    """Only value and prox.

    And a second line.
    """

    def __init__(self, weight: float = 1.0):
        self.weight = weight

    def value(self, matrix):
        return self.weight * (matrix**2).sum() / 2

    def prox(self, matrix, step):
        return matrix / (1 + step * self.weight)
'''


def hook(body, name="graphem_priors", decorator="@hookimpl"):
    return f"{decorator}\ndef {name}():\n    {body}\n"


GOOD = hook("return {'test-ridge': Ridge}")
BROKEN = {
    "import": ("import no_such_module", "ModuleNotFoundError: No module named 'no_such_module'"),
    "syntax": ("def (", "SyntaxError"),
    "exit": ("raise SystemExit(3)", "SystemExit: 3"),
    "raises": (hook("raise OSError('no licence')"), "graphem_priors raised OSError: no licence"),
    "misspelt": (hook("return {}", "graphem_prior"), "graphem_prior is not a hook; the hooks are"),
    "undecorated": (hook("return {}", decorator=""), "lacks the @hookimpl decorator"),
    "arguments": ("@hookimpl\ndef graphem_priors(app):\n    return {}", "app"),
    "empty": ("", "implements none of the hooks"),
    "list": (hook("return [Ridge]"), "returned a list, not a dict"),
    "none": (hook("pass"), "returned a NoneType, not a dict"),
    "instance": (hook("return {'x': Ridge()}"), "'x' is a Ridge object, not a class"),
    "kind": (hook("return {'x': Ridge}", "graphem_solvers"), "not a subclass of MStepSolver"),
    "term": (hook("return {'x': Ridge}", "graphem_terms"), "'x' does not define features"),
    "transform": (hook("return {'x': Ridge}", "graphem_transforms"), "define forward or inverse"),
    "abstract": (hook("return {'x': Prior}"), "does not define prox or value"),
    "name": (hook("return {'a:b': Ridge}"), "the name 'a:b'"),
}


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a distribution as pip would, in a folder on the path."""
    modules = []

    def write(distribution, code):
        module = distribution.replace("-", "_")
        (tmp_path / f"{module}.py").write_text(PRELUDE + textwrap.dedent(code))
        info = tmp_path / f"{module}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {distribution}\nVersion: 1.0")
        (info / "entry_points.txt").write_text(f"[graphem]\nmain = {module}\n")
        modules.append(module)
        monkeypatch.syspath_prepend(tmp_path)
        discover.cache_clear()
        return info

    monkeypatch.delenv("GRAPHEM_NO_PLUGINS", raising=False)
    yield write
    discover.cache_clear()
    for module in modules:
        sys.modules.pop(module, None)


def test_the_built_ins_come_through_entry_points():
    own = {(p.kind, p.name) for p in list_plugins() if p.distribution == "graphem-ssm"}
    assert own >= {
        ("prior", "laplace"),
        ("solver", "ms"),
        ("estep", "plain"),
        ("model", "noisy-var"),
    }
    assert not [failure for failure in plugin_failures() if failure.distribution == "graphem-ssm"]


def test_a_plugin_is_listed_with_its_distribution_summary_and_parameters(install):
    install("Good_One", GOOD)
    [found] = [plugin for plugin in list_plugins("prior") if plugin.name == "test-ridge"]
    assert (found.distribution, found.summary) == ("good-one", "Only value and prox.")
    assert found.parameters == ["weight=1.0"]


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_plugin_is_reported_and_harms_no_other(install, fault):
    code, cause = BROKEN[fault]
    install("a-broken", code)
    install("z-good", GOOD)
    [failure] = plugin_failures()
    assert (failure.distribution, failure.entry_point) == ("a-broken", "main")
    assert cause in failure.cause
    assert create("prior", "test-ridge:weight=4").value(np.ones((1, 1))) == 2
    assert isinstance(create("prior", "laplace:weight=1"), Laplace)


@pytest.mark.parametrize(
    ("file", "content"),
    [
        ("entry_points.txt", b"[graphem]\nno equals sign\n"),
        ("entry_points.txt", b"[graphem]\nmain = not a module!\n"),
        ("entry_points.txt", b"[graphem]\n\xff\xfe"),
        ("METADATA", b""),
    ],
)
def test_damaged_metadata_harms_no_other_plugin(install, file, content):
    (install("a-damaged", "import no_such_module") / file).write_bytes(content)
    install("z-good", GOOD)
    assert create("prior", "test-ridge").value(np.ones((1, 2))) == 1
    assert len(plugin_failures()) == 1


def test_a_prior_with_only_value_and_prox_fits_beside_a_broken_plugin(install, start, y):
    install("a-broken", "import no_such_module")
    install("z-good", GOOD)
    found, expected = (fit(start, y, prior) for prior in ("test-ridge:weight=90", Gaussian(90)))
    np.testing.assert_allclose(found.model.transition, expected.model.transition, atol=1e-4)


def test_the_sound_parts_of_a_faulty_plugin_still_work(install):
    install("mixed", hook("return {'test-ridge': Ridge, 'x': 3}") + hook("1/0", "graphem_models"))
    assert len(plugin_failures()) == 2
    assert create("prior", "test-ridge").value(np.ones((1, 2))) == 1


def test_an_unknown_name_points_at_the_plugins_that_failed(install):
    install("a-broken", "import no_such_module")
    with pytest.raises(InputError, match=r"'mine' is unknown.* Plugin a-broken failed: .*no_such"):
        create("prior", "mine")


def test_a_clash_is_an_error_only_when_the_name_is_used(install):
    install("second", GOOD)
    install("first", hook("return {'test-ridge': lambda: Ridge(10), 'other': Ridge}"))
    with pytest.raises(PluginError, match="choose 'first/test-ridge' or 'second/test-ridge'"):
        create("prior", "test-ridge")
    names = ["first/test-ridge", "second/test-ridge", "other"]
    assert [create("prior", name).value(np.ones((1, 2))) for name in names] == [10, 1, 1]


def test_nothing_shadows_a_built_in_in_silence(install):
    install("rival", hook("return {'laplace': Ridge}"))
    register("prior", "gaussian", Laplace)
    for name, rival in [("laplace", "rival"), ("gaussian", "local")]:
        with pytest.raises(PluginError, match=f"'graphem-ssm/{name}' or '{rival}/{name}'"):
            create("prior", name, weight=1)
    assert isinstance(create("prior", "graphem-ssm/laplace:weight=1"), Laplace)


def test_the_switch_keeps_outside_plugins_from_being_imported(install, monkeypatch):
    install("outsider", GOOD)
    install("a-broken", "import no_such_module")
    monkeypatch.setenv("GRAPHEM_NO_PLUGINS", "1")
    assert {plugin.distribution for plugin in list_plugins()} == {"graphem-ssm"}
    assert plugin_failures() == []
    assert "outsider" not in sys.modules


def test_plugins_load_on_the_first_use_of_a_name(install, python):
    install("noisy", "print('loaded')\n" + GOOD)
    code = "import graphem_core as g; print('imported'); g.list_plugins(); g.list_plugins()"
    assert python(code).stdout.split() == ["imported", "loaded"]


def test_registering_again_replaces_and_unregistering_removes():
    register("prior", "mine", Laplace)
    register("prior", "mine", Gaussian)
    assert isinstance(create("prior", "local/mine:weight=1"), Gaussian)
    unregister("prior", "mine")
    with pytest.raises(InputError, match="'mine' is unknown"):
        create("prior", "mine")
    with pytest.raises(InputError, match="no such prior"):
        unregister("prior", "laplace")


def test_register_checks_what_it_is_given():
    with pytest.raises(InputError, match="kind is 'priors'; choose from 'prior'"):
        register("priors", "mine", Laplace)
    with pytest.raises(InputError, match="not a subclass of EStep"):
        register("estep", "mine", Laplace)


@pytest.mark.parametrize(
    ("factory", "message"), [(lambda: 3, "made a int, not .* Prior"), (lambda: {}[0], "KeyError")]
)
def test_a_factory_that_misbehaves_is_blamed(factory, message):
    register("prior", "mine", factory)
    with pytest.raises(PluginError, match=f"'mine' of local .*{message}"):
        create("prior", "mine")


def test_written_parameters_are_literals_or_text():
    seen = {}
    register("prior", "spy", lambda **parameters: seen.update(parameters) or Laplace(1))
    create("prior", "spy: a=1e-3, b=[[1,2],[3,4]],c=true,d=-inf,e=some text,f=1,g={[]}", f=2)
    expected = {"a": 0.001, "b": [[1, 2], [3, 4]], "c": True, "d": -np.inf, "e": "some text"}
    assert seen == expected | {"f": 2, "g": "{[]}"}


POWER = """
class Power:
    def __init__(self, exponent=2):
        self.exponent = exponent

    def features(self, x):
        return x[:, None] ** self.exponent

    def forward(self, y):
        return y**self.exponent

    def inverse(self, z):
        return z ** (1 / self.exponent)
"""


@pytest.mark.parametrize(("kind", "method"), [("term", "features"), ("transform", "forward")])
def test_a_term_or_a_transform_needs_only_its_methods(install, kind, method):
    install("powers", POWER + hook("return {'test-power': Power}", f"graphem_{kind}s"))
    plugin, written = find_plugin(kind, "test-power:exponent=3")
    assert (plugin.kind, plugin.distribution, written) == (kind, "powers", {"exponent": 3})
    assert plugin in list_plugins(kind)
    made = create(kind, "test-power:exponent=3")
    assert getattr(made, method)(np.array([2.0])).item() == 8
    assert create(kind, made) is made
    register(kind, "mine", plugin.factory)
    assert create(kind, "mine", exponent=5).exponent == 5


class OneWay:
    def forward(self, y):
        return y

    def features(self, x):
        return x


def test_what_lacks_the_methods_of_its_kind_is_refused_with_their_names():
    with pytest.raises(InputError, match="instance of a class that defines forward and inverse"):
        create("transform", OneWay())
    with pytest.raises(InputError, match="instance of a class that defines features"):
        create("term", OneWay)
    with pytest.raises(InputError, match="'mine' does not define inverse"):
        register("transform", "mine", OneWay)
    register("transform", "mine", lambda: OneWay())
    with pytest.raises(PluginError, match=r"made a OneWay, not .* defines forward and inverse"):
        create("transform", "mine")
