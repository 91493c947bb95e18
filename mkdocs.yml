site_name: fbhf-jax
site_description: Convex programs with nonlinear constraints, games and monotone inclusions in JAX
use_directory_urls: false # so that site/index.html works from the disk

nav:
  - Start here: index.md
  - recipes.md
  - Your problem:
      - modelling.md
      - building-blocks.md
      - linear-operators.md
      - compilation.md
      - games.md
      - semidefinite.md
      - cvxpy.md
      - scipy.md
  - Its solution:
      - statuses.md
      - derivatives.md
      - batches.md
  - Background:
      - method.md
      - The second-order phase: second-order.md
      - certificates.md
      - experiment.md
      - performance.md
      - architecture.md
  - Reference:
      - reference/solvers.md
      - reference/prox.md
      - reference/linear.md
      - reference/cvxpy.md
      - reference/plot.md
      - reference/experiment.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Constructors are made when a class is defined, so the source alone does not show their parameters.
            force_inspection: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            members: false # a page lists those that it wants
            heading_level: 3
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
