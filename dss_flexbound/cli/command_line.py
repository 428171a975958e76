"""Commands for the user to paste into a shell."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from dss_flexbound.core.settings.keywords import KEYWORDS


def flags_for(values: Mapping[str, Any]) -> str:
    """The flags that give these values, which are as click passes them. Defaults are left out."""
    return _quoted(_words(values))


def command_for(name: str, feeder: Path, values: Mapping[str, Any]) -> str:
    return command_of(name, feeder, *_words(values))


def command_of(*words: str | Path) -> str:
    """No path is taken for a flag."""
    dashed = [isinstance(word, Path) and str(word).startswith("-") for word in words]
    texts = [f".{os.sep}" * dash + str(word) for word, dash in zip(words, dashed, strict=True)]
    return _quoted(["dss-flexbound", *texts])


def _words(values: Mapping[str, Any]) -> Iterator[str]:
    for name, (_, flag) in KEYWORDS.items():
        value, word = values.get(name, flag.default), flag.usage.split()[0]
        if value != flag.default:
            for each in value if isinstance(value, tuple) else [value]:
                text = str(each).removesuffix(".0") if isinstance(each, float) else str(each)
                yield from [word] if each is True else [word, text]


def _quoted(words: Iterable[str]) -> str:
    if os.name == "nt":  # cmd.exe knows no single quotes.
        return " ".join(w if re.fullmatch(r"[\w.:\\/-]+", w) else f'"{w}"' for w in words)
    return shlex.join(words)
