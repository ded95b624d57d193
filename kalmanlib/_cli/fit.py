"""`kalmanlib fit`."""

from typing import Any

import click

from kalmanlib._atomic import write_text
from kalmanlib._cli import inputs
from kalmanlib._cli.summary import labels
from kalmanlib._estimation.fit import FAMILIES
from kalmanlib._files.models import model_text


@click.command("fit")
@click.option("--model", type=click.Choice(FAMILIES), default=FAMILIES[0], show_default=True)
@inputs.family_options
@click.option("-o", "--output", metavar="FILE", help="Write the model file; - for the screen.")
@inputs.data_options
def command(
    data: str | None, example: str | None, model: str, output: str | None, **options: Any
) -> None:
    """Estimate a model for the series in DATA, robustly unless told otherwise.

    The exit status is 1 if the search does not converge.
    """
    path = inputs.data_path(data, example)
    inputs.check_outputs([output], path)
    inputs.announce_compiling()
    table = inputs.read_data(path, options)
    result, lines = inputs.fit_family(table, model, **options)
    kind = "Gaussian" if result.outlier_share is None else "Robust"
    lines.append(f"{kind} log-likelihood: {result.loglik:.8g}")
    (first,) = labels(table.index[:1])
    text = model_text(result.model, [*lines, f"The prior is for a series that begins at {first}."])
    if output == "-":
        click.echo(text, nl=False)
    elif output:
        write_text(output, text)
        click.echo("\n".join([*lines, f"Wrote {output}"]))
    else:
        click.echo("\n".join(lines))
    if not result.converged:
        click.get_current_context().exit(1)
