site_name: specarto_jax
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Getting started: index.md
  - From a log to a mission: walkthrough.md
  - Flying: flying.md
  - Which method when: methods.md
  - The model of a log: model.md
  - Files: files.md
  - Commands: commands.md
  - API: api.md
  - Conventions: conventions.md
  - Architecture: architecture.md
  - Your own method, planner, agent or format: extending.md
  - Build an unfolded method: unfolding.md
  - Training: training.md
  - Shipped weights and data: weights.md
  - The paper's results: results.md
  - The paper's equations: equations.md
  - Speed: speed.md
  - Limits: limits.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            heading_level: 3
            docstring_section_style: list
