site_name: jaxmtfl
site_description: Sparse multi-task regression in JAX
theme:
  name: material
  font: false
nav:
  - index.md
  - models.md
  - tuning.md
  - Inclusion probabilities: inclusion.md
  - cohorts.md
  - tables.md
  - large.md
  - files.md
  - studies.md
  - composition.md
  - mathematics.md
  - inputs.md
  - paper.md
  - speed.md
  - data.md
  - reference.md
  - architecture.md
markdown_extensions:
  - pymdownx.superfences
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
