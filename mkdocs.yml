site_name: chebylat
theme:
  name: readthedocs
nav:
  - index.md
  - Guide:
      - lattices.md
      - conventions.md
      - jax.md
      - adaptive.md
      - pieces.md
      - integration.md
      - fitting.md
      - pde.md
      - stepping.md
      - eigenmodes.md
      - recipes.md
      - roots.md
      - tables.md
      - dimensions.md
      - files.md
      - migrating.md
  - Inside:
      - transforms.md
      - architecture.md
      - performance.md
      - trust.md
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
