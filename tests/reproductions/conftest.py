"""A toy paper, for testing the framework apart from the real items."""

import os
import subprocess
import sys
import time

import psutil
import pytest

import reproductions
from reproductions import _catalogue

TASKS = '''
import os, time
from pathlib import Path

def draw(rng, size=3, shift=0.0):
    return rng.normal(shift, size=size)

def gated(rng):
    """Five calls pass; later ones leave their process id and wait for the gate to open."""
    gate = Path(__file__).parent / "gate"
    value = rng.normal(size=3)
    if not (gate / "open").exists():
        if len(list(gate.glob("passed*"))) < 5:
            (gate / f"passed{value[0]}").touch()
        else:
            (gate / f"waiting-{os.getpid()}").touch()
            deadline = time.monotonic() + 120
            while not (gate / "open").exists() and time.monotonic() < deadline:
                time.sleep(0.02)
    return value

def broken(rng):
    raise ZeroDivisionError("in a replicate")

def fatal(rng):
    os._exit(1)
'''

ITEM = '''"""{title}

What it shows.
"""
import pandas as pd
import toy_tasks
PAPER_CORE_SECONDS = 36000

def reproduce(run):
    {body}
'''

BODIES = {
    "figure10": """run.assume("n < 5 & <script>alert(1)</script> *so* $x")
    count = run.size("paths", quick=2, standard=3, paper=4)
    run.figure("A line.")[1].plot([1, 2])
    run.data({"x": run.replicates(toy_tasks.draw, count)[:, 0]})
    run.claim("positive", 1, above=0)""",
    "figure2": """ours = pd.DataFrame({"5% a_b": [1.004, -2], "own": [3, 4]}, index=["<i>", "y|z"])
    run.table("50% & more", ours, ours.iloc[:1, :1].round(2))
    run.finding("It is 1.00 <b>.")
    run.exact("digits", 1.0, 1.004, decimals=2)""",
    "gated": """run.data(pd.DataFrame(run.replicates(toy_tasks.gated, 20)))
    run.claim("positive", 1, above=0)""",
    "raises": "run.replicates(toy_tasks.broken, 2)",
    "undrawable": """run.figure("Bad mathtext.")[1].set_title("$x^$")
    run.claim("positive", 1, above=0)""",
    "wrong": """run.finding("An unfounded sentence.")
    run.exact("digits", 1.0, float("nan"), decimals=2)""",
}

COMMAND = """
import pathlib, sys, reproductions, reproductions._catalogue as catalogue
from kalmanlib._cli.main import main
catalogue._ROOT = pathlib.Path(sys.argv[1])
reproductions.__path__.append(sys.argv[1])
sys.exit(main(["reproduce", *sys.argv[2:]]))
"""


class Toy:
    def __init__(self, root):
        self.root, self.gate, self._started = root, root / "gate", []
        self.gate.mkdir(parents=True)
        (root / "toy").mkdir()
        (root / "toy_tasks.py").write_text(TASKS)
        (root / "toy" / "__init__.py").write_text('"""A toy paper."""')
        for name, body in BODIES.items():
            (root / "toy" / f"{name}.py").write_text(ITEM.format(title=f"The {name}.", body=body))

    def python(self, *arguments):
        """Start a process that can import the toy's tasks, and that ends with the test."""
        path = os.pathsep.join([str(self.root), *sys.path])
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], env=os.environ | {"PYTHONPATH": path}
        )
        self._started.append(process)
        return process

    def command(self, *arguments):
        return self.python("-c", COMMAND, self.root, *arguments)

    def open_gate(self):
        (self.gate / "open").touch()

    def waiting_workers(self, count):
        self.wait_until(lambda: len(list(self.gate.glob("waiting-*"))) >= count)
        return [psutil.Process(int(p.name.split("-")[1])) for p in self.gate.glob("waiting-*")]

    @staticmethod
    def wait_until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)

    def stop(self):
        for process in self._started:
            process.kill()
            process.wait()


@pytest.fixture
def toy(tmp_path, monkeypatch):
    paper = Toy(tmp_path / "papers")
    monkeypatch.syspath_prepend(paper.root)
    monkeypatch.setattr(_catalogue, "_ROOT", paper.root)
    monkeypatch.setattr(reproductions, "__path__", [*reproductions.__path__, str(paper.root)])
    yield paper
    paper.stop()
    for name in [n for n in sys.modules if n.startswith(("reproductions.toy", "toy_tasks"))]:
        del sys.modules[name]
