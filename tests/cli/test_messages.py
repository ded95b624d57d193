"""Every hint works when followed, and messages speak in the data's own dates, once."""

import calendar
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from kalmanlib._cli.main import main

pytestmark = pytest.mark.filterwarnings("default::kalmanlib.KalmanlibWarning")

Y = np.random.default_rng(0).normal(50, 2, 120).round(2)
DAYS = pd.date_range("2024-01-01", periods=60)
LONG_NAME = "Discharge  of the river at the old bridge, in cubic metres"


def csv(header=True, **columns):
    return pd.DataFrame(columns).to_csv(index=False, header=header)


def dated(times, y=Y):
    return csv(date=times, y=y[: len(times)])


def local_hours(start, zone):
    return dated(pd.date_range(start, periods=30, freq="h", tz=zone).tz_localize(None))


def by_years(names):
    return pd.DataFrame(Y.reshape(10, 12), range(2001, 2011), names).to_csv(index_label="year")


TWICE = np.tile(DAYS[:30], 2)
# The file, the options given, a pattern that finds the proposal, and the option to complete it.
HINTS = [
    (csv(shop=np.repeat(["n", "s"], 30), date=TWICE, y=Y[:60]), "", r"--by shop", ""),
    (csv(date=TWICE, site=np.repeat([17, 4], 30), y=Y[:60]), "", r"--by site", ""),
    (
        csv(a=np.repeat([*"nnss"], 30), b=np.repeat([*"uvuv"], 30), date=np.tile(TWICE, 2), y=Y),
        "--by a",
        r"--by a,b",
        "",
    ),
    (dated(DAYS.insert(9, DAYS[9])), "", r"--duplicates first", ""),
    (dated(DAYS.insert(9, DAYS[9])), "", r"--spacing ignore", ""),
    (
        csv(date=DAYS.insert(9, DAYS[9]), y=Y[:61], flag=np.resize([*"AP"], 61)),
        "",
        r"--duplicates first",
        "",
    ),
    (local_hours("2024-10-26 12:00", "Europe/Paris"), "", r"--timezone \S+", ""),
    (local_hours("2024-11-02 12:00", "America/Chicago"), "", r"--timezone \S+", ""),
    (local_hours("2024-03-30 12:00", "Europe/London"), "", r"--timezone \S+", ""),
    (dated(DAYS[:20].append(DAYS[:20] + pd.Timedelta(days=400))), "", r"--spacing fill", ""),
    (
        dated(pd.bdate_range("2024", periods=40, freq="C", weekmask="Sun Mon Tue Wed Thu")),
        "",
        r"--spacing fill",
        "",
    ),
    (dated(DAYS, np.where(np.arange(120) % 25 == 9, -99.99, Y)), "", r"--missing \S+", ""),
    (dated(DAYS).replace(str(Y[7]), "***"), "", r"'\*\*\*'", "--missing"),
    (dated(DAYS[:12].strftime("%d/%m/%Y")), "", r"--date-order dmy", ""),
    ("t;y\n" + "".join(f"{t};{y:.3f}\n" for t, y in enumerate(Y)), "", r"--decimal ,", ""),
    (
        csv(False, a=np.repeat([2020, 2021], 12), b=np.tile(range(1, 13), 2), y=Y[:24]),
        "",
        "--index 1,2",
        "",
    ),
    (csv(False, t=range(40), a=Y[:40], b=Y[40:80]), "", r"y2", "--columns"),
    (csv(False, a=Y[:40], b=Y[40:80], c=Y[80:]), "", r"y3", "--columns"),
    (csv(date=DAYS, a=Y[:60], **{LONG_NAME: Y[60:]}), "--columns zz", r"'Disch.*'", "--columns"),
    (csv(date=DAYS, flow=Y[:60], level=Y[60:]), "--columns flwo", r"'flow'", "--columns"),
    (by_years(calendar.month_abbr[1:]), "", r"--stack", ""),
    (
        csv(**{"fiscal year": range(1990, 2030)}, y=Y[:40]),
        "--model model.toml",
        r"--index none",
        "",
    ),
    (csv(False, t=np.cumsum(Y[:30]).round(), y=Y[30:60]), "", r"--index 1", ""),
    ("y\n" + "\n".join([*map(str, Y[:9]), "", *map(str, Y[9:30])]), "", r"--blank-rows", "{} gap"),
    (
        dated(pd.date_range("2024", periods=120, freq="bh")),
        "--period 24 --classical",
        r"--period 8",
        "",
    ),
    (csv(y=Y % 1 + np.tile([0] * 11 + [25], 10)), "--model ar", r"--model \S+ --period 12", ""),
    (csv(y=Y + 1000), "--model level.toml", r"--model local-level", ""),
]


@pytest.mark.parametrize(
    ("content", "given", "pattern", "option"), HINTS, ids=[h[2] for h in HINTS]
)
def test_a_hint_works_when_followed(run, content, given, pattern, option):
    Path("in.csv").write_text(content)
    _, out, err = run(f"filter in.csv {given}")
    lines = [line for line in out.splitlines() if line.startswith("Note")] + err
    message = [line for line in lines if re.search(pattern, line)][-1]
    proposal = re.search(pattern, message)[0]
    given = "" if given.startswith(("--columns", "--by")) else given
    proposal = option.format(proposal) if "{}" in option else f"{option} {proposal}"
    status, out, err = run(f"filter in.csv {given} {proposal}")
    assert status == 0 and message not in err + out.splitlines()


@pytest.mark.parametrize("command", ["filter", "fit", "filter --smooth --forecast 2"])
def test_uneven_times_are_told_once(run, command):
    Path("in.csv").write_text(
        dated(DAYS[0] + pd.to_timedelta(np.cumsum(Y[:30] % 1 + 0.01), unit="h"))
    )
    (message,) = run(f"{command} in.csv")[2]
    assert "unevenly spaced" in message
    assert run(f"{command} in.csv --spacing ignore")[2] == []


@pytest.mark.parametrize(
    ("shift", "said"), [(20, "2024-02-10 to 2024-02-29"), ([90, -90], "up to 2024-02-29")]
)
def test_a_lost_series_is_told_once_and_in_dates(run, shift, said):
    Path("in.csv").write_text(
        dated(DAYS, (Y[:60] - 50) / 9 + np.r_[[0] * 40, np.resize(shift, 20)] * 9)
    )
    _, out, err = run("filter in.csv --model level.toml")
    (message,) = (line for line in out.splitlines() + err if "level shift" in line)
    assert said in message and "t = " not in message


@pytest.mark.parametrize(
    "line",
    ["filter in.csv", "fit in.csv", "fit in.csv -o -", "filter in.csv -o -", "filter нет.csv"],
)
def test_a_code_page_that_lacks_the_letters(run, monkeypatch, line):
    Path("in.csv").write_text(csv(дата=DAYS.to_period("D"), сток=Y[:60], где="тут"), "utf-8")
    streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    assert main(line.split()) == ("нет" in line)
    out, err = (stream.buffer.getvalue() for stream in streams)
    assert b"\\u0435" in err
    if line == "filter in.csv -o -":
        assert out.decode().startswith("дата,state_1")


def test_a_forecast_past_the_limit_is_refused_before_the_data_are_read(run):
    status, _, (error,) = run("analyze absent.csv --forecast 1000000")
    assert status == 2 and "limit of 100,000 steps" in error
