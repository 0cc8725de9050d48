"""The examples in the docstrings are run."""

import doctest
import inspect
import pickle
from importlib import import_module

import pytest

import schatten
from tests.test_imports import MODULES


@pytest.mark.parametrize("module", [name for name, path in MODULES.items() if ">>> " in path.read_text()])
def test_the_docstring_examples_pass(module, service, monkeypatch):
    monkeypatch.setenv("SCHATTEN_URL", service.url)
    (matrix := schatten.Sketch()).update([0, 1], [0, 1], [4, 3])
    failed, tried = doctest.testmod(import_module(module), extraglobs={"matrix": matrix})
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize("name", [name for name in schatten.__all__ if inspect.isfunction(getattr(schatten, name))])
def test_a_public_function_has_an_example(name):
    assert ">>> " in getattr(schatten, name).__doc__


def test_what_users_pickle_keeps_its_module():
    assert b"schatten._sketch" in pickle.dumps(schatten.Sketch((1, 1)))
    assert b"schatten_sketches.answer" in pickle.dumps(schatten.Sketch((1, 1)).rank())
