"""Quoting a command for the shell that the user is in."""

import os
import re
import sys
from collections.abc import Callable, Iterable
from itertools import groupby


def users_shell() -> str:
    """A key of QUOTERS. On Windows, Git Bash and its like set SHELL, and only cmd sets PROMPT."""
    if sys.platform != "win32" or "SHELL" in os.environ:
        return "sh"
    return "cmd" if "PROMPT" in os.environ else "PowerShell"


def quoted(words: Iterable[str], shell: str) -> str:
    return " ".join(
        word if re.fullmatch(r"(--|/)?\w[\w./:+-]*", word, re.ASCII) else QUOTERS[shell](word)
        for word in words
    )


def _for_sh(word: str) -> str:
    """This suits bash, zsh and fish too. fish reads a backslash even inside single quotes."""

    def kind(character: str) -> str:
        if character in "'\\":
            return "escaped"
        return "plain" if character.isprintable() or character == "\n" else "bytes"

    parts = []
    for name, group in groupby(word, kind):
        text = "".join(group)
        if name == "escaped":
            parts += [f"\\{character}" for character in text]
        elif name == "plain":
            parts.append(f"'{text}'")
        else:  # These would not survive a page, a clipboard or a terminal.
            octal = "".join(f"\\{byte:03o}" for byte in os.fsencode(text))
            parts.append(f"\"$(printf '{octal}')\"")
    return "".join(parts) or "''"


def _for_powershell(word: str) -> str:
    """It takes typographic single quotes for plain ones."""
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"


def _for_cmd(word: str) -> str:
    """It expands a variable even inside quotes, so each percent sign stands outside them."""
    parts = (re.sub(r'(\\*)("|\Z)', r"\1\1\2\2", part) for part in word.split("%"))
    return "^%".join(f'"{part}"' for part in parts)


QUOTERS: dict[str, Callable[[str], str]] = {
    "sh": _for_sh,
    "PowerShell": _for_powershell,
    "cmd": _for_cmd,
}
