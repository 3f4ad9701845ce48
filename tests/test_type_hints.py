"""Tools that read annotations at run time can resolve every public one."""

import inspect
import sys
import typing

import altair as alt
import great_tables
import pytest

import binsframe


@pytest.mark.parametrize("name", binsframe.__all__)
def test_the_hints_of_a_class_and_its_methods_resolve(name):
    public = getattr(binsframe, name)
    methods = [
        own for name, own in inspect.getmembers(public, inspect.isfunction) if name[0] != "_" or name == "__init__"
    ]
    for own in (public, *methods):
        assert set(typing.get_type_hints(own)) >= set(inspect.get_annotations(own))


def test_types_that_are_loaded_late_are_the_real_ones():
    def returned(method):
        return typing.get_type_hints(method)["return"]

    assert typing.get_origin(returned(binsframe.Bins.fit)) is binsframe.Fit
    assert alt.LayerChart in typing.get_args(returned(binsframe.Fit.chart))
    assert returned(binsframe.Bins.table) is great_tables.GT


def test_the_hint_of_table_without_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "great_tables", None)
    assert typing.get_type_hints(binsframe.Bins.table)["return"] is typing.Any
