"""The `fbhf-jax` command."""

import argparse
import sys
from collections.abc import Sequence

from fbhf_jax.experiment import _command


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="fbhf-jax", description="Four-operator splitting in JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    experiment = commands.add_parser("experiment", help="repeat the paper's experiment")
    _command.add_arguments(experiment)
    return _command.execute(parser.parse_args(argv), experiment.error)


if __name__ == "__main__":
    sys.exit(main())
