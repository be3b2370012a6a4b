"""Groups of options that several commands share.

Each group reaches its command as one object. These modules import NumPy, AiiDA and the like only inside
functions, so that ``--help`` is quick.
"""

import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

from aiida_liberi.errors import InputError

Decorator = Callable[[Any], Any]


def gathered(name: str, make: Callable[..., Any], parameters: Mapping[str, Decorator]) -> Decorator:
    """A decorator that adds the click `parameters` to a command.

    The command does not get their values one by one: it gets `make(**values)`, as its argument `name`.
    """

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def wrapper(**values: Any) -> Any:
            own = {key: values.pop(key) for key in parameters}
            return command(**values, **{name: make(**own)})

        for parameter in reversed(list(parameters.values())):
            wrapper = parameter(wrapper)
        return wrapper

    return decorate


profile_option = click.option(
    "--profile", "-p", metavar="NAME", help="The AiiDA profile, if not the default one."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")


def read_json(source: str, option: str) -> dict[str, Any]:
    """Parse an option's value, which is a JSON object or the name of a file that holds one."""
    try:
        values = json.loads(
            source if source.lstrip().startswith("{") else Path(source).expanduser().read_bytes()
        )
    except OSError as error:
        raise InputError(f"{option} {source}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{option} {source}: this is not valid JSON: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{option} {source}: expected a JSON object, with names and values")
    return values
