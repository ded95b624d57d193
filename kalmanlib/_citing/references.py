"""The works in `references.toml`, as BibTeX and as text."""

import functools
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

Work = dict[str, Any]

_NOT_FIELDS = ("kind", "role", "methods", "later", "remark")
_ACCENTS = {"\u0301": "'", "\u0303": "~", "\u0308": '"', "\u030c": "v "}


@functools.cache
def works() -> dict[str, Work]:
    """All the works, by their BibTeX keys."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def methods() -> dict[str, list[str]]:
    """The keys of the works behind each method or compatibility interface."""
    found: dict[str, list[str]] = {}
    for key, work in works().items():
        for method in work.get("methods", []):
            found.setdefault(method, []).extend(versions(key))
    return dict(sorted(found.items()))


def versions(key: str) -> list[str]:
    """A work, and its published version if it has one."""
    return [key, works()[key]["later"]] if "later" in works()[key] else [key]


def bibtex(key: str, work: Work) -> str:
    """An entry in ASCII, which every BibTeX reads."""
    fields = {name: value for name, value in work.items() if name not in _NOT_FIELDS}
    width = max(map(len, fields))
    lines = [f"  {name:<{width}} = {{{_latex(name, value)}}}," for name, value in fields.items()]
    remark = [f"% {work['remark']}"] if "remark" in work else []
    return "\n".join([*remark, f"@{work['kind']}{{{key},", *lines, "}"])


def _latex(name: str, value: str) -> str:
    if name in ("doi", "url"):
        return value
    value = value.replace("-" if name == "pages" else "\N{EN DASH}", "--")
    value = unicodedata.normalize("NFD", re.sub("[&_]", r"\\\g<0>", value))
    return re.sub(r"(\w)([\u0300-\u036f])", lambda m: f"{{\\{_ACCENTS[m[2]]}{m[1]}}}", value)


def text(work: Work, *, markdown: bool = False) -> str:
    """Authors, year, title, where it appeared, and the remark."""
    bold, italic = ("**", "*") if markdown else ("", "")
    year = f" ({work['year']})" if "year" in work else ""
    place = work.get("journal") or work.get("booktitle")
    place = place and f"{italic}{place}{italic}"
    if "editor" in work:
        role = "eds." if " and " in work["editor"] else "ed."
        place = f"In {_names(work['editor'])} ({role}), {place}"
    if "series" in work:
        place = f"{place}, {work['series']}"
    number = work.get("number", "")
    volume = work.get("volume", "") + (f"({number})" if number and "volume" in work else number)
    details = [
        " ".join(filter(None, [place, work.get("type"), volume])),
        work.get("edition") and f"{work['edition']} edition",
        work.get("publisher") or work.get("institution"),
        work.get("pages", "").replace("-", "\N{EN DASH}"),
    ]
    url = work.get("url")
    authors = _names(work["author"])
    heading = authors + year if year else authors.rstrip(".")
    parts = [
        f"{bold}{heading}.{bold}",
        *(f"{part}." for part in (work["title"], ", ".join(filter(None, details))) if part),
        work.get("note") and f"{work['note']}.",
        work.get("doi") and f"doi:{work['doi']}.",
        url and (f"<{url}>." if markdown else url),
        work.get("remark"),
    ]
    return re.sub("[{}]", "", " ".join(filter(None, parts)))


def _names(people: str) -> str:
    """BibTeX's list of people as prose, with initials for their first names."""
    *others, last = (re.sub(r"(?<=, )(\w)\w+", r"\1.", name) for name in people.split(" and "))
    return f"{', '.join(others)} and {last}" if others else last
