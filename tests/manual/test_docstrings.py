"""Everything public lists its parameters, and has an example that runs."""

import doctest
import inspect
import re
import shutil

import pytest

import geoagg
from geoagg.jobs.downscale.demo import write_demo_inputs
from tests.interface.test_public import RETURNED, is_internal

# Users receive these and never build them, so they list attributes in place of parameters.
RECEIVED = {name: getattr(geoagg, name) for name in sorted(RETURNED)}
PUBLIC = {name: getattr(geoagg, name) for name in geoagg.__all__}


def methods(kind):
    """A class's public methods, inherited ones too, by their full names."""
    return {
        f"{kind.__name__}.{name}": member
        for name, member in inspect.getmembers(kind, inspect.isroutine)
        if callable(member) and not (name.startswith("_") or is_internal(kind, name))
    }


CLASSES = [value for value in PUBLIC.values() if inspect.isclass(value)]
ERRORS = [kind.__name__ for kind in CLASSES if issubclass(kind, Exception)]
METHODS = {
    name: method
    for kind in CLASSES
    if kind.__name__ not in ERRORS
    for name, method in methods(kind).items()
}
EVERYTHING = PUBLIC | METHODS


def docstring(value):
    """Its own docstring. `inspect.getdoc` would fall back on a parent's."""
    return inspect.cleandoc(value.__doc__ or "")


def listed(value, heading):
    """The names under a numpydoc heading, in their order."""
    section = re.search(rf"^{heading}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", docstring(value), re.M | re.S)
    lines = re.findall(r"^\S.*", section[1], re.M) if section else []
    return [name.strip("* ") for line in lines for name in line.split(",")]


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_an_example(name):
    assert re.search(r"^Examples\n-+\n.*^>>> ", docstring(PUBLIC[name]), re.M | re.S)


@pytest.mark.parametrize("name", [name for name in EVERYTHING if name not in [*RECEIVED, *ERRORS]])
def test_its_parameters_are_those_of_its_signature(name):
    taken = [each for each in inspect.signature(EVERYTHING[name]).parameters if each != "self"]
    assert listed(EVERYTHING[name], "Parameters") == taken


@pytest.mark.parametrize("name", RECEIVED)
def test_what_users_receive_lists_attributes_that_it_has(name):
    kind = RECEIVED[name]
    annotated = [each for parent in kind.__mro__ for each in inspect.get_annotations(parent)]
    attributes = listed(kind, "Attributes")
    assert attributes
    assert set(attributes) <= {*dir(kind), *annotated}


@pytest.fixture(scope="module")
def demo_inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_demo_inputs(folder)
    return folder


@pytest.mark.docs
@pytest.mark.parametrize(
    "name", [n for n, value in EVERYTHING.items() if ">>>" in docstring(value)]
)
def test_its_example_runs(name, demo_inputs, tmp_path, monkeypatch):
    """Each starts with no variables and a fresh folder, as it would if a user pasted it."""
    monkeypatch.chdir(shutil.copytree(demo_inputs, tmp_path / "inputs"))
    example = doctest.DocTestParser().get_doctest(docstring(EVERYTHING[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    report = []
    assert not runner.run(example, out=report.append).failed, "".join(report)
