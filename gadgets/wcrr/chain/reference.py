"""The reference of all properties, from their declarations: python -m wcrr.chain.reference docs/configuration.md"""

import inspect
import sys
from pathlib import Path

from wcrr.chain.properties import as_text, declared_properties
from wcrr.chain.registry import SHIPPED_GADGETS, shipped_gadget

_MARK = "<!-- Generated from here on by: python -m wcrr.chain.reference docs/configuration.md -->"


def with_current_reference(page: str) -> str:
    """The page, with all that follows the mark written anew."""
    return "\n\n".join([page.partition(_MARK)[0].rstrip(), _MARK, *map(_section, SHIPPED_GADGETS)]) + "\n"


def _section(name: str) -> str:
    gadget = shipped_gadget(name)
    summary = (inspect.getdoc(gadget) or "").partition("\n\n")[0]
    rows = [
        f"| `{key}` | {it.describe()} | `{as_text(it.default)}` | {' '.join(it.help.replace('|', '&#124;').split())} |"
        for key, it in declared_properties(gadget).items()
    ]
    table = ["| property | values | default | meaning |", "|---|---|---|---|", *rows]
    return "\n".join([f"### {name}", "", summary, "", *(table if rows else ["It has no properties."])])


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_current_reference(path.read_text(encoding="utf-8")), encoding="utf-8")
