"""Commands that refuse a second value for an option that takes one, where a parser would keep only the last."""

from __future__ import annotations

import copy
from typing import Any

import typer
from typer.core import TyperCommand


class _StrictCommand(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        single = [option for option in self.params if option.param_type_name == "option" and not option.multiple]
        # A copy of the command in which every option is repeatable collects all the values given.
        collector = copy.copy(self)
        collector.params = [_repeatable(option) if option in single else option for option in self.params]
        given = collector.make_parser(ctx).parse_args(list(args))[0]
        for option in single:
            values = given.get(option.name)
            if isinstance(values, list) and len(set(values)) > 1:
                flags = "/".join([*option.opts, *option.secondary_opts])
                raise ValueError(f"{flags} takes one value, but was given {len(set(values))}. Keep one of them.")
        return super().parse_args(ctx, args)


def _repeatable(option: Any) -> Any:
    twin = copy.copy(option)
    twin.multiple = True
    return twin


def refuse_repeats(*apps: typer.Typer) -> None:
    """Make every command of these applications refuse conflicting values for one option."""
    for app in apps:
        for command in app.registered_commands:
            command.cls = _StrictCommand
