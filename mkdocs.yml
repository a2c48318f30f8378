site_name: jaxtune
site_description: Probabilistically robust controller tuning in JAX
strict: true
use_directory_urls: false  # so that the built pages also open straight from the disk
exclude_docs: "*.py"

theme:
  font: false  # which would come from the network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - docs.extensions:Equations
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/extensions.py:AsImported]
            filters: ["!^_(?!_call__$|_init__$)"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorials:
      - tutorials/first-loop.md
      - tutorials/servomotor.md
      - tutorials/logs.md
      - tutorials/jax.md
      - tutorials/nonlinear.md
      - tutorials/paper.md
  - How to:
      - how-to/models.md
      - how-to/fmu.md
      - how-to/uncertainty.md
      - how-to/specifications.md
      - how-to/pid.md
      - how-to/missed-goal.md
      - how-to/gpu-and-cluster.md
      - how-to/your-own-code.md
  - Reference:
      - reference/problem-files.md
      - reference/data-files.md
      - reference/commands.md
      - reference/python.md
      - reference/loop.md
      - reference/api.md
      - reference/exports.md
      - reference/saved-runs.md
      - reference/examples.md
      - reference/limits.md
      - glossary.md
  - Explanation:
      - explanation/controllers.md
      - explanation/certificate.md
      - explanation/margins.md
      - explanation/optimise.md
      - explanation/method.md
      - explanation/paper-results.md
      - explanation/anytime.md
      - explanation/coverage.md
      - explanation/speed.md
      - contributing.md
