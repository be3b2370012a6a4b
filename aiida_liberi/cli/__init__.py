"""The commands. Each is imported only when it is called, so that ``--help`` is quick."""

import errno
import warnings
from importlib import import_module
from typing import Any

import click

from aiida_liberi import __version__
from aiida_liberi.errors import AccuracyWarning, InputWarning, LiberiError
from aiida_liberi.machine.garbage_collection import collect_less

# Each command's module, its name there, and its line in the help.
_QUERIES = {
    "list": ("query", "list_command", "List the stored results."),
    "show": ("query", "show", "Describe a stored result, or read integrals from it."),
    "export": ("query", "export", "Write a stored result to a file."),
}
_COMMANDS = {
    "run": ("run", "run", "Compute the integrals of a structure, or J, K and forces."),
    "hybrid": ("hybrid", "hybrid", "Give a finished DFT run the gap and bands of a hybrid."),
    "hubbard": ("hubbard", "hubbard", "Give a shell's Slater integrals, U, J and U matrix."),
    "converge": ("converge", "converge", "Find the cheapest settings that meet a tolerance."),
    "basis": ("basis", "basis", "Print the shells, cut-offs and norms of a basis."),
    **_QUERIES,
    "setup": ("setup", "setup", "Make the AiiDA profile, and compile the kernels once."),
}


class _Commands(click.Group):
    """A group that imports each command on demand, and prints our errors and warnings as one line each."""

    table: dict[str, tuple[str, str, str]]

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.table)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.table:
            return None
        module, name, _ = self.table[cmd_name]
        return getattr(import_module(f"{__name__}.{module}"), name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, _, line) in self.table.items()])

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            usual, shown = warnings.showwarning, ctx.meta.setdefault("warnings", [])

            def show(message: Any, category: type[Warning], *where: Any) -> None:
                if not issubclass(category, AccuracyWarning | InputWarning):
                    usual(message, category, *where)
                elif str(message) not in shown:
                    shown.append(str(message))
                    click.echo(f"Warning: {message}", err=True)

            warnings.showwarning = show  # type: ignore[assignment]
            warnings.filterwarnings("ignore", "Creating AiiDA configuration folder")
            for category in (AccuracyWarning, InputWarning):
                warnings.simplefilter("always", category)
            try:
                return super().invoke(ctx)
            except LiberiError as error:
                raise click.ClickException(str(error)) from None
            except MemoryError:
                raise click.ClickException("out of memory") from None
            except OSError as error:
                if error.errno == errno.EPIPE:  # click leaves quietly when a pipe is closed
                    raise
                raise click.ClickException(str(error)) from None


class _Main(_Commands):
    table = _COMMANDS


class _Queries(_Commands):
    table = _QUERIES


@click.group("aiida-liberi", cls=_Main, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Electron-repulsion integrals of numerical atomic orbitals, to a tolerance, with AiiDA provenance.

    \b
    aiida-liberi run water.xyz --basis gpaw:dzp --output eri.npy
    aiida-liberi hybrid si.scfout --report si.html
    """
    collect_less()


@click.group("liberi", cls=_Queries)
def verdi_data() -> None:
    """Find and read the results of aiida-liberi."""
