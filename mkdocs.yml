site_name: jaxhaz
site_description: Hazard (failure-rate) models in JAX
site_dir: build/site
theme: readthedocs

nav:
  - Start:
      - index.md
      - recipes.md
      - choosing.md
      - command-line.md
      - coming-from.md
  - Tasks:
      - data.md
      - fitting.md
      - small-samples.md
      - regression.md
      - random-effects.md
      - field-data.md
      - nonparametric.md
      - simulation.md
      - writing-a-family.md
      - embedding.md
      - scale-out.md
  - Look-up:
      - families.md
      - papers.md
      - benchmarks.md
      - architecture.md
  - Reference:
      - reference/data.md
      - reference/models.md
      - reference/fitting.md
      - reference/nonparametric.md
      - reference/simulation.md
      - reference/plots.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Griffe cannot see that a model's fields are its arguments. A test checks those.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
