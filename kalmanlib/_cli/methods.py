"""The rules by name, with their tuning as options."""

import dataclasses
from typing import Any, NamedTuple

import click

from kalmanlib._linear.psi import NAMED
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.acm import ACM, ACM2
from kalmanlib._linear.rules.huber import Huber
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.rules.mixture import Mixture
from kalmanlib._linear.rules.reweighted import Reweighted
from kalmanlib._linear.rules.ric import CLIPS, NORMS, RIC
from kalmanlib._linear.rules.rls import RLS, RLSIO
from kalmanlib._linear.rules.switching import Switching
from kalmanlib._linear.rules.variational import VariationalT
from kalmanlib._linear.rules.wolf import WEIGHTS, WoLF


class RuleChoice(NamedTuple):
    """A rule's class, and the tuning options that it takes."""

    rule: Any
    options: tuple[str, ...]


METHODS = {
    "kalman": RuleChoice(Kalman, ()),
    "rls": RuleChoice(RLS, ("b", "efficiency", "radius")),
    "rlsio": RuleChoice(RLSIO, ("b", "efficiency", "radius")),
    "ric": RuleChoice(RIC, ("efficiency", "clip", "norm")),
    "acm": RuleChoice(ACM, ("a", "b", "c", "psi")),
    "acm2": RuleChoice(ACM2, ("a", "b", "c", "psi")),
    "huber": RuleChoice(Huber, ("c", "state_c")),
    "reweighted": RuleChoice(Reweighted, ("a", "b", "c", "psi")),
    "mixture": RuleChoice(Mixture, ("probability", "variance_ratio", "outlier_cov")),
    "wolf": RuleChoice(WoLF, ("c", "weight")),
    "variational-t": RuleChoice(VariationalT, ("df",)),
    "switching": RuleChoice(Switching, ("outlier_rate", "jump_rate", "burst_rate")),
}


class _Numbers(click.ParamType):
    """One number; a list of them such as 1,2; or a matrix such as '4,1;1,9'."""

    name = "numbers"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        try:
            rows = [[float(cell) for cell in row.split(",")] for row in value.split(";")]
        except ValueError:
            self.fail(f"{value!r} is not a number, or numbers separated by commas", param, ctx)
        if len(rows) > 1:
            return rows
        (row,) = rows
        return row if len(row) > 1 else row[0]


_OPTIONS: dict[str, tuple[Any, str]] = {
    "a": (float, "First corner of Hampel's psi.  [default: 2.5]"),
    "b": (float, "Clipping height of rls and rlsio; with a psi, its second corner."),
    "c": (
        _Numbers(),
        "Corner of huber, or one for each sensor such as 1,2; threshold of wolf; or the last "
        "constant of psi.",
    ),
    "state_c": (_Numbers(), "Corner of huber for the state, or one for each.  [default: inf]"),
    "psi": (click.Choice(list(NAMED)), "Psi function of acm, acm2 and reweighted."),
    "efficiency": (float, "Efficiency of rls, rlsio and ric without outliers.  [ric: 0.95]"),
    "radius": (float, "Share of outliers for which rls and rlsio are minimax.  [default: 0.05]"),
    "clip": (click.Choice(CLIPS), "What ric clips.  [default: both]"),
    "norm": (click.Choice(NORMS), "The norm of ric.  [default: euclidean]"),
    "probability": (float, "Outlier probability of mixture.  [default: 0.05]"),
    "variance_ratio": (float, "Outlier variance of mixture, over obs_cov.  [default: 25]"),
    "outlier_cov": (
        _Numbers(),
        "Outlier covariance of mixture: a variance, or rows like '4,1;1,9'.",
    ),
    "weight": (click.Choice(WEIGHTS), "Weight of wolf.  [default: imq]"),
    "df": (float, "Degrees of freedom of variational-t.  [default: 2]"),
    "outlier_rate": (float, "Share of outliers for switching.  [default: fitted, or 0.05]"),
    "jump_rate": (float, "Probability of a jump for switching.  [default: fitted, or 0.01]"),
    "burst_rate": (
        float,
        "Odds of a burst for switching.  "
        "[default: fitted, or a tenth of --outlier-rate, at most 0.005]",
    ),
}


def method_options(*methods: str) -> Any:
    """A decorator that adds --method, by default the first, and these rules' tuning options."""

    def decorate(command: Any) -> Any:
        for name, (kind, text) in reversed(_OPTIONS.items()):
            if any(name in METHODS[method].options for method in methods):
                command = click.option(f"--{name.replace('_', '-')}", type=kind, help=text)(command)
        choice = click.Choice(methods, case_sensitive=False)
        return click.option("--method", type=choice, default=methods[0], show_default=True)(command)

    return decorate


def given_tuning(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The tuning options that were set; one that this rule has no use for is an error."""
    tuning = {name: options[name] for name in _OPTIONS if options.get(name) is not None}
    _refuse_others(tuning, METHODS[method].options, f"--method {method}")
    return tuning


def build_rule(method: str, tuning: dict[str, Any]) -> Rule:
    """The rule of that name, with the options that `given_tuning` returned."""
    kind, takes = METHODS[method]
    if kind is WoLF and "c" not in tuning:
        raise click.UsageError("--method wolf needs its threshold, --c")
    if "psi" not in takes or not tuning:
        return kind(**tuning)
    constants = dict(tuning)
    name = constants.pop("psi", "huber" if kind is Reweighted else "hampel")
    fields = tuple(field.name for field in dataclasses.fields(NAMED[name]))
    _refuse_others(constants, fields, f"--psi {name}")
    if name == "hampel":
        constants.setdefault("b", constants.get("a", ACM.a))  # the first two corners coincide
    if name == "huber":
        constants.setdefault("c", Huber.c)
    return kind(psi=NAMED[name](**constants))


def _refuse_others(given: dict[str, Any], takes: tuple[str, ...], owner: str) -> None:
    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    for name in given:
        if name not in takes:
            instead = ", ".join(map(flag, takes)) or "no tuning"
            raise click.UsageError(f"{flag(name)} does not apply to {owner}, which takes {instead}")
