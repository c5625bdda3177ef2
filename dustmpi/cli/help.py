"""A command's --help, which explains its common flags and names the others, and --help-all."""

import argparse
import shutil
import textwrap
from collections.abc import Sequence
from typing import Any

# Those of the commands that start from a catalogue, which have up to a hundred.
COMMON_FLAGS = (
    *("--output", "--overwrite", "--positive", "--config", "--column", "--where", "--extinction-scale"),
    *("--extinction-error", "--band", "--distance-range", "--samples", "--integrated", "--points", "--plot"),
    *("--memory", "--help", "--help-all"),
)
_MANY_FLAGS = 30  # A command with fewer explains them all.


class _HelpAll(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        print(argparse.ArgumentParser.format_help(parser), end="")
        parser.exit()


class CommandParser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.add_argument("--help-all", action=_HelpAll, nargs=0, help="explain every flag, and exit")

    def format_help(self) -> str:
        if len(self._actions) < _MANY_FLAGS:
            return super().format_help()
        named = {name: action for action in self._actions for name in action.option_strings}
        arguments = [action for action in self._actions if not action.option_strings]
        common = [*arguments, *(named[name] for name in COMMON_FLAGS if name in named)]
        formatter = self._get_formatter()
        needed = [action for action in common if action.required]
        formatter.add_usage(None, needed, [])
        formatter.add_text(self.description)
        formatter.start_section("common flags")
        formatter.add_arguments(common)
        formatter.end_section()
        groups = (
            _names(str(group.title), [one for one in group._group_actions if one not in common])
            for group in self._action_groups
        )
        return f"{formatter.format_help()}\nother flags, which --help-all explains:\n{''.join(groups)}"


def _names(title: str, actions: Sequence[argparse.Action]) -> str:
    if not actions:
        return ""
    text = f"{title}: " + " ".join(action.option_strings[0] for action in actions)
    width = shutil.get_terminal_size().columns - 2
    return (
        textwrap.fill(text, width, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False)
        + "\n"
    )
