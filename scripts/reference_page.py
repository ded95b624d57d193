"""Write docs/references.md from the list that `kalmanlib cite` uses."""

from collections.abc import Iterator
from pathlib import Path

from kalmanlib._citing.references import text, works
from kalmanlib._output.atomic import write_text

PAGE = Path(__file__).resolve().parent.parent / "docs" / "references.md"
HEAD = """\
<!-- Written by scripts/reference_page.py. To change it, edit _citing/references.toml. -->

# References

`kalmanlib cite` prints BibTeX for the version that you have, with the
[hash of its source](reproductions/index.md#which-code-made-a-report).
`kalmanlib cite acm2 robkalman` adds the works behind those methods or interfaces; each entry below
ends with the names that print it. The [methods](methods/index.md) say which equations come from
which work.
"""
SECTIONS = {
    "reproduced": """\
## The papers that kalmanlib reproduces

The library was written from four texts, two of which also have a later version. Their figures and
tables are [recomputed](reproductions/index.md), and what does not hold is in the
[errata](errata/index.md).
""",
    "software": "## Software\n",
    "credited": """\
## Other sources of the methods

These works are credited for a method, but kalmanlib has not been checked against their text. The
details are as other authors cite them, and an entry is left incomplete where we could not confirm
more.
""",
}


def page() -> str:
    return "\n".join(
        [HEAD, *(f"{head}\n{''.join(_list(role))}" for role, head in SECTIONS.items())]
    )


def _list(role: str) -> Iterator[str]:
    for work in works().values():
        if work["role"] == role:
            names = ", ".join(f"`{method}`" for method in work.get("methods", []))
            yield f"- {text(work, markdown=True)}{names and f' ({names})'}\n"


if __name__ == "__main__":
    write_text(PAGE, page())
