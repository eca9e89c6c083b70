site_name: jaxls
site_description: Differentiable line searches and minimizers for JAX

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - Getting started: index.md
  - Which search?: searches.md
  - Which method?: methods.md
  - With optax: optax.md
  - Moving to jaxls: migrating.md
  - Statuses: statuses.md
  - Plots: plots.md
  - Derivatives: derivatives.md
  - Many devices: devices.md
  - Recipes: recipes.md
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
