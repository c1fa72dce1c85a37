"""The `jbpe` command. Each subcommand imports what it needs only when it runs."""

import argparse
import os
import re
import shlex
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import jbpe
from jbpe.cli import asking, calibrate, check, estimate, export, gather, recalibrate, run, simulate
from jbpe.cli.options import flags_of
from jbpe.data.quantity import printable, spell_out_symbols
from jbpe.errors import InputError, Unclear
from jbpe.io.advice import Unassigned

COMMANDS = (simulate, calibrate, estimate, check, recalibrate, export, run, gather)


class Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # -1e-9 is a value, not a flag

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> Parser:
    parser = Parser(prog="jbpe", description=str(jbpe.__doc__).splitlines()[0])
    parser.add_argument("--version", action="version", version=f"jbpe {jbpe.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        summary = str(module.__doc__)
        command = commands.add_parser(
            module.__name__.rsplit(".", 1)[1],
            help=summary.splitlines()[0],
            description=summary,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.configure(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    spell_out_symbols()
    if arguments[:1] == ["run"] and not {"-h", "--help"} & set(arguments):
        options = argparse.Namespace(execute=run.execute, overrides=arguments[1:])  # all for Hydra
    else:
        options = build_parser().parse_args(arguments or ["--help"])
    try:
        status = options.execute(options)
        sys.stdout.flush()
        return status or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError, MemoryError) as error:
        return _refuse(error, arguments)
    except KeyboardInterrupt:
        return 130


def _refuse(error: Exception, arguments: list[str]) -> int:
    """Say why. If a column's role is what is missing, a user at a terminal can give it now."""
    message = " ".join(str(error).split("\n")) or "out of memory"
    flags = flags_of(error.remedy) if isinstance(error, Unclear) else []
    command = f"jbpe {shlex.join([*arguments, *flags])}"
    lines = [f"jbpe: error: {message}"]
    if isinstance(error, Unclear) and error.is_certain:
        lines[0] += f". Try: {command}"
    elif isinstance(error, Unclear):
        lines += [*getattr(error, "table", ()), f"Fill in the capitals: {command}"]
    print(*map(printable, lines), sep="\n", file=sys.stderr)
    if not (isinstance(error, Unassigned) and asking.can_ask() and "-" not in arguments):
        return 1
    try:
        flags = asking.ask(error)
    except KeyboardInterrupt:
        return 130
    if not flags:
        return 1
    print(printable(f"Next time, add: {shlex.join(flags)}"), file=sys.stderr)
    return main([*arguments, *flags])
