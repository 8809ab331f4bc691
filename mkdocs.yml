site_name: chebylat
theme:
  name: readthedocs
nav:
  - index.md
  - Basics:
      - calculus.md
      - lattices.md
      - plotting.md
      - jax.md
      - conventions.md
      - files.md
      - migrating.md
  - Functions and data:
      - adaptive.md
      - sparse.md
      - pieces.md
      - data.md
      - fitting.md
      - integration.md
      - roots.md
      - tables.md
  - Differential equations:
      - pde.md
      - resolution.md
      - materials.md
      - equations.md
      - stepping.md
      - eigenmodes.md
      - inverse.md
      - recipes.md
  - Measurements:
      - performance.md
      - accuracy.md
      - trust.md
  - Inside:
      - transforms.md
      - pde-method.md
      - architecture.md
  - Reference:
      - reference.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
