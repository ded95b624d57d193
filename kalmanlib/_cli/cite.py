"""`kalmanlib cite`."""

import click

from kalmanlib._version import __version__

_ENTRIES = {
    "kalmanlib": rf"""@software{{kalmanlib,
  author  = {{{{The kalmanlib developers}}}},
  title   = {{kalmanlib: Robust {{Kalman}} and Particle Filtering}},
  version = {{{__version__}}},
  year    = {{2026}},
}}""",
    "kalman": r"""@article{kalman1960,
  author  = {Kalman, R. E.},
  title   = {A New Approach to Linear Filtering and Prediction Problems},
  journal = {Journal of Basic Engineering},
  volume  = {82},
  number  = {1},
  pages   = {35--45},
  year    = {1960},
  doi     = {10.1115/1.3662552},
}""",
    "ruckdeschel": r"""@techreport{ruckdeschel2000,
  author      = {Ruckdeschel, Peter},
  title       = {Robust {Kalman} Filtering},
  type        = {SFB 373 Discussion Paper},
  number      = {2000,59},
  institution = {Humboldt University of Berlin},
  year        = {2000},
  url         = {https://hdl.handle.net/10419/62190},
}""",
    "tracking": r"""@article{ruckdeschel2014,
  author  = {Ruckdeschel, Peter and Spangl, Bernhard and Pupashenko, D.},
  title   = {Robust {Kalman} Tracking and Smoothing with Propagating and Non-propagating Outliers},
  journal = {Statistical Papers},
  volume  = {55},
  number  = {1},
  pages   = {93--123},
  year    = {2014},
  doi     = {10.1007/s00362-012-0496-4},
}""",
    "spangl": r"""@misc{spangl2025,
  author = {Spangl, Bernhard},
  title  = {Robust Filtering for Linear State-space Models with Non-propagating Outliers
            Following a Mixture of {Gaussian} Distributions},
  year   = {2025},
}""",
    "cipra": r"""@article{cipra1991,
  author  = {Cipra, Tom{\'a}{\v{s}} and Romera, Rosario},
  title   = {Robust {Kalman} Filter and Its Application in Time Series Analysis},
  journal = {Kybernetika},
  volume  = {27},
  number  = {6},
  pages   = {481--494},
  year    = {1991},
  url     = {http://dml.cz/dmlcz/124292},
}""",
    "pena": r"""@article{pena1989,
  author  = {Pe{\~n}a, D. and Guttman, I.},
  title   = {Optimal Collapsing of Mixture Distributions in Robust Recursive Estimation},
  journal = {Communications in Statistics -- Theory and Methods},
  volume  = {18},
  pages   = {817--833},
  year    = {1989},
}""",
    "calvet": r"""@techreport{calvet2013,
  author      = {Calvet, Laurent E. and Czellar, Veronika and Ronchetti, Elvezio},
  title       = {Robust Filtering},
  institution = {Social Science Research Network},
  note        = {Version of June 11, 2013},
  year        = {2013},
  doi         = {10.2139/ssrn.2123477},
}

% The refereed version. kalmanlib follows the preprint above, and was not checked against this one.
@article{calvet2015,
  author  = {Calvet, Laurent E. and Czellar, Veronika and Ronchetti, Elvezio},
  title   = {Robust Filtering},
  journal = {Journal of the American Statistical Association},
  volume  = {110},
  number  = {512},
  pages   = {1591--1606},
  year    = {2015},
  doi     = {10.1080/01621459.2014.983520},
}""",
}
_SOURCES = {
    "kalman": "kalman",
    **dict.fromkeys(("rls", "ric", "xplore"), "ruckdeschel"),
    "rlsio": "tracking",
    **dict.fromkeys(("acm", "acm2"), "spangl"),
    **dict.fromkeys(("huber", "reweighted"), "cipra"),
    "mixture": "pena",
    **dict.fromkeys(("particle", "finite-state", "grid", "robust-gaussian", "student-t"), "calvet"),
}


@click.command("cite", epilog=f"Methods: {', '.join(_SOURCES)}.")
@click.argument(
    "method",
    type=click.Choice(list(_SOURCES), case_sensitive=False),
    required=False,
    metavar="[METHOD]",
)
def command(method: str | None) -> None:
    """Print BibTeX for kalmanlib, and for the paper behind METHOD."""
    keys = ["kalmanlib", *([_SOURCES[method]] if method else [])]
    click.echo("\n\n".join(_ENTRIES[key] for key in keys))
