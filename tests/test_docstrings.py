"""The public names' docstrings describe every parameter, and their examples run."""

import dataclasses
import doctest
import inspect
import re

import pytest

import distflex

PUBLIC = [name for name in distflex.__all__ if name != "__version__"]


def described(docstring):
    """The names that the docstring's Parameters or Attributes list."""
    entries = re.findall(r"(?m)^([\w, ]+) : ", inspect.cleandoc(docstring).split("See Also")[0])
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("name", ["solve", "run_job"])
def test_every_parameter_is_described(name):
    function = getattr(distflex, name)
    assert described(function.__doc__) == set(inspect.signature(function).parameters)


@pytest.mark.parametrize("name", ["Progress", "Result"])
def test_every_attribute_is_described(name):
    kind = getattr(distflex, name)
    properties = {key for key, value in vars(kind).items() if isinstance(value, property)}
    assert described(kind.__doc__) == properties | {f.name for f in dataclasses.fields(kind)}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("distflex._run.storage.publish._draw", lambda *_: [])
    example = doctest.DocTestParser().get_doctest(getattr(distflex, name).__doc__, {}, name, "", 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed
