"""Every public name says what it takes and gives, and its examples run."""

import dataclasses
import doctest
import inspect
import pkgutil
import re
from importlib import import_module

import pytest
from helpers import ROOT

import specarto_jax as sj
from specarto_jax.policy import Task

PACKAGES = ["specarto_jax", *(each.name for each in pkgutil.iter_modules(sj.__path__, "specarto_jax.") if each.ispkg)]
ON_THE_PAGE = re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)
EXPORTED = [f"{package}:{name}" for package in PACKAGES for name in getattr(import_module(package), "__all__", ())]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in (ROOT / "specarto_jax").rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


def described(text):
    """The names that head the entries of a docstring's sections."""
    heads = re.findall(r"^ +([*\w, ]+): ", text, re.MULTILINE)
    return {name.strip(" *") for head in heads for name in head.split(",")}


def gaps_in_function(function, text):
    signature = inspect.signature(function)
    arguments = [name for name in signature.parameters if name not in ("self", "cls")]
    if not text:
        yield "a docstring"
    yield from (name for name in arguments if name not in described(text))
    if arguments and signature.return_annotation not in ("None", None) and "Returns:" not in text:
        yield "Returns"


def gaps_in_class(kind):
    lineage = [each for each in kind.__mro__ if each.__module__.startswith("specarto_jax")]
    lineage += [Task] * kind.__name__.endswith("Task")
    if hasattr(kind, "_fields") or dataclasses.is_dataclass(kind):
        fields = getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]
    else:
        fields = inspect.signature(kind).parameters.keys() - {"args", "kwargs"}
    known = described("\n".join(each.__doc__ or "" for each in lineage)) | {"parent", "name"}  # Flax adds these
    yield from (name for name in fields if name not in known and name[0] != "_")
    for name, member in vars(kind).items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if name[0] != "_" and inspect.isfunction(function) and function.__module__.startswith("specarto_jax"):
            # An override keeps the meaning of what it overrides.
            text = "\n".join(getattr(each, name).__doc__ or "" for each in lineage if name in vars(each)).strip()
            yield from (f"{name}: {gap}" for gap in gaps_in_function(function, text))


def test_every_public_name_documents_its_arguments_and_its_result():
    public = set(filter(callable, map(pkgutil.resolve_name, ON_THE_PAGE)))
    gaps = {
        thing.__name__: list(
            gaps_in_class(thing) if inspect.isclass(thing) else gaps_in_function(thing, thing.__doc__ or "")
        )
        for thing in public
    }
    assert len(gaps) > 100 and {name: each for name, each in gaps.items() if each} == {}


def test_every_exported_name_is_on_the_api_page():
    shown = [pkgutil.resolve_name(name) for name in ON_THE_PAGE]
    assert [name for name in EXPORTED if not any(pkgutil.resolve_name(name) is each for each in shown)] == []


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module):
    failed, tried = doctest.testmod(import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE)
    assert tried and not failed
