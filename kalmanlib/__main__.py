"""`python -m kalmanlib` is the `kalmanlib` command."""

from kalmanlib._cli.main import run

if __name__ == "__main__":
    run()
