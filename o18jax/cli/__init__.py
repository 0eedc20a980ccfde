"""The command line: arguments, progress and exit codes."""


def main() -> None:
    from o18jax.cli.commands import app

    app(prog_name="o18jax")
