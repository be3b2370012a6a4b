site_name: aiida-liberi
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/hybrid.md
      - how-to/aiida.md
      - how-to/forces.md
      - how-to/studies.md
      - how-to/queries.md
      - how-to/crystals.md
      - how-to/clusters.md
      - how-to/pyscf.md
      - how-to/orbitals.md
      - how-to/hubbard.md
      - how-to/ri.md
  - Reference:
      - reference/conventions.md
      - reference/settings.md
      - reference/python.md
      - reference/command.md
      - reference/input-files.md
      - reference/structures.md
      - reference/runs.md
      - reference/exports.md
      - reference/files.md
      - reference/aiida.md
      - reference/studies.md
      - reference/exit-codes.md
      - reference/steps.md
      - reference/method.md
      - reference/hybrid-method.md
      - reference/performance.md
      - reference/architecture.md
