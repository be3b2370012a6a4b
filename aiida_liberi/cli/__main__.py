"""``python -m aiida_liberi.cli`` is the command too."""

from aiida_liberi.cli import main

main(prog_name="aiida-liberi")
