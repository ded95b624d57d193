"""`kalmanlib fit`."""

from typing import Any

import click

from kalmanlib._cli import inputs
from kalmanlib._estimation.fit import FAMILIES
from kalmanlib._files.atomic import write_text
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
    result, lines = inputs.fit_family(inputs.read_data(path, options), model, **options)
    lines.append(f"Log-likelihood: {result.loglik:.8g}")
    if output == "-":
        click.echo(model_text(result.model, lines), nl=False)
    elif output:
        write_text(output, model_text(result.model, lines))
        click.echo("\n".join([*lines, f"Wrote {output}"]))
    else:
        click.echo("\n".join(lines))
    if not result.converged:
        click.get_current_context().exit(1)
