"""Write the manual's reference page from the docstrings.

python -m experiments.reference > docs/reference.md
"""

import inspect
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import ocp

_PACKAGES = ("ocp", "direct_methods", "pmp", "ocp.lab")
# Users build these and pass them on, and their methods are for the solvers.
_ONLY_BUILT = (ocp.Problem, ocp.System, ocp.Bath, ocp.Tolerance)
_OPENING = """# The Python interface

Every public name, from its docstring. `python -m experiments.reference` writes this page.
"""


def page() -> str:
    parts = [_OPENING]
    for package in _PACKAGES:
        module = import_module(package)
        parts.append(f"## `{package}`\n")
        for name in sorted(module.__all__, key=str.lower):
            thing = getattr(module, name)
            parts += [f"### `{name}`\n", *_described(name, thing), *_members(thing)]
    return "\n".join(parts)


def _described(name: str, thing: Any) -> Iterator[str]:
    if inspect.isfunction(thing):
        yield f"`{name}{_arguments(thing)}`\n"
    text = inspect.cleandoc(thing.__doc__ or "")
    text = re.sub(r"^(Args|Attributes|Returns|Raises):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"\n {8}(?=\S)", " ", text)
    yield re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", text, flags=re.MULTILINE) + "\n"


def _members(kind: Any) -> Iterator[str]:
    """The first paragraph of each documented method and property that a class itself defines."""
    lines: list[str] = []
    if not inspect.isclass(kind) or (issubclass(kind, _ONLY_BUILT) and kind is not ocp.System):
        return
    for name, member in vars(kind).items():
        function = member.fget if isinstance(member, property) else inspect.unwrap(member)
        if name[0] != "_" and inspect.isfunction(function) and function.__doc__:
            call = name if isinstance(member, property) else name + _arguments(function)
            summary = " ".join(inspect.cleandoc(function.__doc__).split("\n\n")[0].split())
            lines.append(f"- `.{call}`: {summary}\n")
    if lines:
        yield "".join(lines)


def _arguments(function: Any) -> str:
    """Without annotations, and with only plain defaults written out."""
    shown = []
    for each in inspect.signature(function).parameters.values():
        plain = each.default is each.empty or isinstance(each.default, str | int | float | None)
        if each.name not in ("self", "cls"):
            shown.append(
                each.replace(annotation=each.empty, default=each.default if plain else ...)
            )
    return str(inspect.Signature(shown)).replace("Ellipsis", "…")


if __name__ == "__main__":
    sys.stdout.buffer.write(page().encode())
