site_name: bidag-sk
site_description: Bayesian structure learning for Bayesian networks, as scikit-learn estimators
use_directory_urls: false  # The built site opens from a folder, without a server.

theme:
  name: readthedocs
  navigation_depth: 2

nav:
  - Getting started: index.md
  - Guide:
      - Your table: your-table.md
      - Estimators and scores: choosing.md
      - Search spaces: search-spaces.md
      - Convergence and chains: convergence.md
      - Prior knowledge: prior-knowledge.md
      - Experiments and batches: experiments.md
      - Dynamic networks: dynamic.md
      - Curved effects: curves.md
      - With scikit-learn: scikit-learn.md
      - Predictions and effects: predictions.md
      - Plots: plots.md
      - Awkward data and limits: limits.md
  - Files:
      - The command: command.md
      - Reading tables: files.md
      - Saving models: saving.md
  - Evidence:
      - Performance: performance.md
      - The paper reproduced: paper.md
  - Reference:
      - API: api.md
      - From R BiDAG: from-r.md
      - Methods: methods.md
      - The model file: format.md
      - For maintainers: maintainers.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false  # A base class has no __init__ of its own.
            force_inspection: true  # The estimators' docstrings are completed on import.
            filters: ["!^_", "!^set_.*_request$"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
