site_name: jaxls
site_description: Differentiable line searches and minimizers for JAX

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Getting started: index.md
  - Minimizing:
      - Fitting data: fitting.md
      - The objective: objective.md
      - Which method?: methods.md
      - Convergence: convergence.md
      - Statuses: statuses.md
      - Bounds: bounds.md
      - Many fits at once: batches.md
      - Pausing a run: minimizer.md
      - Derivatives: derivatives.md
      - Many devices: devices.md
      - Plots: plots.md
  - Other libraries:
      - With optax: optax.md
      - Recipes: recipes.md
      - Moving to jaxls: migrating.md
  - Line searches:
      - Which search?: searches.md
      - Writing a search: writing-a-search.md
  - API reference: api.md
  - Benchmarks: benchmarks.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  anchors: warn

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
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
