"""``python -m aiida_liberi.stages.program`` runs the job in the current directory."""

import sys

from aiida_liberi.machine.garbage_collection import collect_less
from aiida_liberi.stages.program.main import main

collect_less()
sys.exit(main())
