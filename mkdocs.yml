site_name: aiida-liberi
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - how-to/hybrid.md
  - tutorial.md
  - How to:
      - how-to/forces.md
      - how-to/crystals.md
      - how-to/orbitals.md
      - how-to/hubbard.md
      - how-to/pyscf.md
      - how-to/ri.md
      - how-to/aiida.md
      - how-to/clusters.md
      - how-to/queries.md
      - how-to/studies.md
  - Reference:
      - reference/command.md
      - reference/python.md
      - reference/settings.md
      - reference/conventions.md
      - reference/aiida.md
      - reference/studies.md
      - reference/exit-codes.md
  - Files:
      - reference/runs.md
      - reference/input-files.md
      - reference/structures.md
      - reference/exports.md
      - reference/files.md
  - How it works:
      - reference/method.md
      - reference/hybrid-method.md
      - reference/steps.md
      - reference/performance.md
      - reference/architecture.md
