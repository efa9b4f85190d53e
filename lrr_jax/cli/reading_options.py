"""From the command line to the options of the readers."""

from argparse import Namespace
from dataclasses import fields

from ..files.grid import Options


def options_of(arguments: Namespace) -> Options:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    return Options(**{name: value for name, value in given.items() if value is not None})
