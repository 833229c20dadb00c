site_name: frfno
site_dir: build/site
use_directory_urls: false  # so that the pages open from a folder
exclude_docs: |
  *.py
  /results/**/*.md
  /results/**/*.json
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false  # nothing is fetched
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Gallery: gallery.md
  - Solve:
      - solver.md
      - equations.md
      - formulas.md
      - operators.md
      - memory.md
      - files.md
  - Predict:
      - predict.md
      - model-card.md
      - performance.md
  - Train:
      - configuration.md
      - your-data.md
      - models.md
      - scaling.md
      - wandb.md
  - Fit to measurements:
      - inverse.md
  - Extend:
      - extending.md
      - architecture.md
  - Reproduce the paper:
      - results.md
      - results-burgers.md
      - results-equations.md
      - results-theory.md
      - method.md
  - Reference:
      - functions.md
      - commands.md
      - keys.md
      - formats.md
