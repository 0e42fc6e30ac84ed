site_name: jaxmtfl
site_description: Sparse multi-task regression in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
nav:
  - Home: index.md
  - tutorial.md
  - Guide:
      - autofit.md
      - models.md
      - tuning.md
      - predictions.md
      - transfer.md
      - inclusion.md
      - tables.md
      - cohorts.md
      - large.md
      - files.md
      - studies.md
      - composition.md
  - Look up:
      - inputs.md
      - reference.md
  - Background:
      - accuracy.md
      - speed.md
      - mathematics.md
      - paper.md
      - data.md
      - architecture.md
exclude_docs: "*.py"
extra_css: [whole_names.css]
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
            separate_signature: true
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/griffe_extension.py]
