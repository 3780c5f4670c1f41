"""The Python reference is drawn from docstrings, so every public name needs one."""

import functools
import inspect

import pytest

import compartml


def has_docstring(thing):
    text = (thing.__doc__ or "").strip()
    if inspect.isclass(thing) and text.startswith(f"{thing.__name__}("):
        # Python wrote it: a dataclass or a named tuple with no docstring gets its signature.
        return False
    return bool(text)


def public_members(cls):
    """The methods and properties that compartml defines, on the class itself or on its bases."""
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("compartml."):
            members.update(vars(base))
    kinds = property, functools.cached_property, classmethod, staticmethod
    return {
        name: member
        for name, member in members.items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, kinds))
    }


@pytest.mark.parametrize("name", compartml.__all__)
def test_a_public_name_and_its_members_have_docstrings(name):
    public = {name: getattr(compartml, name)}
    if inspect.isclass(public[name]):
        for member_name, member in public_members(public[name]).items():
            public[f"{name}.{member_name}"] = member
    assert [label for label, thing in public.items() if not has_docstring(thing)] == []
