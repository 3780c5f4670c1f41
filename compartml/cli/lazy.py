"""Imports a command only when it is used, so that no command waits for the others to load."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping, MutableMapping

import click


class LazyCommands(MutableMapping[str, click.Command]):
    """The commands by name. `homes` has the module and the function of each, as "specs.check"."""

    def __init__(self, homes: Mapping[str, str]) -> None:
        self._commands: dict[str, str | click.Command] = dict(homes)

    def __getitem__(self, name: str) -> click.Command:
        command = self._commands[name]
        if not isinstance(command, str):
            return command
        module, function = command.split(".")
        loaded: click.Command = getattr(
            importlib.import_module(f"compartml.cli.{module}"), function
        )
        return loaded

    def __setitem__(self, name: str, command: click.Command) -> None:
        self._commands[name] = command

    def __delitem__(self, name: str) -> None:
        del self._commands[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._commands)

    def __len__(self) -> int:
        return len(self._commands)
