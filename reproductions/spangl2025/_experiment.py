"""Run the study of an example, and check its filters and its paths against the paper."""

import numpy as np

import kalmanlib as kl
from reproductions import _dense as dense
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions.spangl2025._equations import corrections
from reproductions.spangl2025._examples import EXAMPLES, printed_study

_REDONE = 4  # paths that are also filtered in dense NumPy
_DRAWS = 30_000  # time steps behind the checks of the noise


def checked_study(run: Run, example: str, study: kl.Study) -> kl.StudyResult:
    """Run it. A path on which a filter loses the state counts, as it did in the paper."""
    run.assume(
        "The median over time includes t = 0, where the error is 0. The paper does not say so, but "
        "without it our medians typically lie 1 to 2 per cent above the printed ones."
    )
    if example != "4.3" and study.steps == EXAMPLES[example].steps:
        run.assume(f"Example {example}'s series length is not given; {study.steps} fits its table.")
    name = f"paths per level in Example {example}"
    paths = run.size(name, quick=study.paths, standard=study.paths, paper=study.paths)
    result = run.study(study.replace(paths=paths))
    if not run.is_modified:
        _check_filters(run, example, study, result)
        _check_paths(run, example, study)
    return result


def _check_paths(run: Run, example: str, study: kl.Study) -> None:
    model, law = EXAMPLES[example].model, EXAMPLES[example].outliers
    x, y, struck = study.replace(paths=_DRAWS // study.steps).simulate("20%", run.rng("laws"))
    moves = np.concatenate(x[:, 1:] - x[:, :-1] @ model.transition.T)
    noise, name = y - x @ model.observation.T, f"Example {example}'s simulated"
    check_moments(run, f"{name} state noise has the printed law", moves, 0, model.state_cov)
    check_moments(run, f"{name} observation noise has it", noise[~struck], 0, model.obs_cov)
    check_moments(run, f"{name} outliers replace that noise", noise[struck], law.mean, law.cov)
    check_chance(run, f"{name} share of outliers, at 20%", struck.ravel(), 0.2)


def _check_filters(run: Run, example: str, study: kl.Study, result: kl.StudyResult) -> None:
    """Redo the first paths at 20% from the paper's equations."""
    model = EXAMPLES[example].model
    by_row = dict(zip(printed_study(example).filters, corrections(example), strict=True))
    states, ys, _ = study.replace(paths=_REDONE).simulate("20%", result.seed)
    expected = [
        [
            np.median([0, *np.linalg.norm(dense.recursion(model, y, correct)[0] - x, axis=1)])
            for x, y in zip(states, ys, strict=True)
        ]
        for correct in [by_row[row] for row in result.filters]
    ]
    errors = result.errors[result.scenarios.index("20%"), :, :_REDONE]
    name = f"Example {example}: the errors of {_REDONE} paths are those of the paper's equations"
    run.agrees(f"{name}, for all its filters", expected, errors, within=1e-7)
