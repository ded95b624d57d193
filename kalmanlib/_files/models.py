"""Model files: TOML with `LinearModel`'s keywords as top-level keys."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from kalmanlib._errors import InputError
from kalmanlib._files.decoding import decode, read_bytes
from kalmanlib._linear.model import KEYWORDS, LinearModel, require_linear
from kalmanlib._output.atomic import write_text

# Format 2 adds the diffuse start. A model without one is written in format 1.
FORMAT = 2
_KEYS = (*KEYWORDS, "diffuse")
_OPTIONAL = ("state_offset", "obs_offset", "diffuse")
# What a word processor or a web page puts in place of blanks, minus signs and quotes.
_PLAIN = (
    dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
    | dict.fromkeys([0xAD, *range(0x200B, 0x2010), 0x2060, 0xFEFF], "")
    | dict.fromkeys([*range(0x2010, 0x2015), 0x2212], "-")
    | dict.fromkeys([0x2018, 0x2019, 0x201C, 0x201D, 0x201E], '"')
)
_SYNTAX_ERRORS = {
    r"[^\x20-\x7e\t]": "{!a} is not a plain character",
    r"(?<!\d)\.\d+|\d+\.(?!\d)": "{!r} needs a digit on both sides of its point",
    r"(?<== )[-+]?\d+,\d+": "{!r} needs a decimal point",
    r"\d +[-+\d]|\] *\[|;": "{!r} needs a comma, as in [[1, 0], [0, 1]]",
    r":|<-": "{!r} should be =",
}
# Characters of a faulty line that are searched, and of a match and a line that a message quotes.
_SEARCHED, _MATCH_SHOWN, _LINE_SHOWN = 10_000, 40, 60


def load_model(path: str | os.PathLike[str]) -> LinearModel:
    """Read a model file. An unknown or missing key, or a wrong shape, is named in the error.

    Parameters
    ----------
    path : path
        A TOML file, as `save_model` or ``kalmanlib fit`` writes it.

    Returns
    -------
    LinearModel
        The model in it.
    """
    text = decode(read_bytes(path), str(path), quiet=True).translate(_PLAIN)
    try:
        return _model(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}{_likely_cause(text, str(error))}"
        ) from None
    except RecursionError:
        raise InputError(f"{path} nests its arrays too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _likely_cause(text: str, message: str) -> str:
    """The likely cause of a syntax error, which TOML's own message does not name."""
    place = re.search(r"at line (\d+)", message)
    lines_read = text.rstrip().split("\n")[: int(place[1]) if place else None]
    line, _, _comment = lines_read[-1].partition("#")
    for pattern, cause in _SYNTAX_ERRORS.items():
        if found := re.search(pattern, line[:_SEARCHED]):
            return ": " + cause.format(found[0][:_MATCH_SHOWN])
    return f": {line.strip()[:_LINE_SHOWN]!r}"


def _model(entries: dict[str, Any]) -> LinearModel:
    version = entries.pop("format", FORMAT)
    if str(version).strip().removesuffix(".0") not in map(str, range(1, FORMAT + 1)):
        raise InputError(f"format is {version!r}, but this kalmanlib reads formats 1 to {FORMAT}")
    for key, value in entries.items():
        if key not in _KEYS:
            near = difflib.get_close_matches(key.lower(), _KEYS, n=1)
            hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(_KEYS)}"
            raise InputError(f"unknown key {key!r}; {hint}")
        if not _numeric(value) and (key, value) != ("initial_cov", "diffuse"):
            raise InputError(f"{key} must be a number or an array of numbers, without quotes")
    optional = (
        (*_OPTIONAL, "initial_mean") if entries.get("initial_cov") == "diffuse" else _OPTIONAL
    )
    if missing := [key for key in _KEYS if key not in entries and key not in optional]:
        raise InputError(f"missing {', '.join(missing)}")
    return LinearModel(**entries)


def _numeric(value: Any) -> bool:
    return all(map(_numeric, value)) if isinstance(value, list) else type(value) in (int, float)


def model_text(model: LinearModel, comments: Iterable[str] = ()) -> str:
    """The contents of a model file, at full precision."""
    lines = [f"# {''.join(c if c.isprintable() else ' ' for c in line)}" for line in comments]
    lines.append(f"format = {FORMAT if model.diffuse else 1}")
    for key in KEYWORDS:
        value = getattr(model, key)
        if key == "initial_cov" and len(model.diffuse) == model.state_dim:
            lines.append('initial_cov = "diffuse"')
        elif value.ndim > 1 and len(value) > 1:
            lines += [f"{key} = [", *(f"    {row}," for row in value.tolist()), "]"]
        elif key not in _OPTIONAL or value.ndim > 1 or value.any():
            lines.append(f"{key} = {value.tolist()}")
    if 0 < len(model.diffuse) < model.state_dim:
        lines.append(f"diffuse = {list(model.diffuse)}")
    return "\n".join(lines) + "\n"


def save_model(model: LinearModel, path: str | os.PathLike[str]) -> None:
    """Write a model file atomically; `load_model` gives the same numbers back.

    Parameters
    ----------
    model : LinearModel
        The model to save.
    path : path
        The TOML file. One that exists is replaced.
    """
    require_linear(model)
    write_text(path, model_text(model))
