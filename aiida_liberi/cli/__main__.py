"""``python -m aiida_liberi.cli`` runs the command ``aiida-liberi``."""

from aiida_liberi.cli import main

main(prog_name="aiida-liberi")
