site_name: estimkit
theme:
  name: readthedocs
extra_css: [tables.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - models.md
  - filters.md
  - live.md
  - attitude.md
  - inertial.md
  - data.md
  - files.md
  - time-series.md
  - choosing-a-tuner.md
  - real-logs.md
  - identification.md
  - diagnostics.md
  - metrics.md
  - scikit-learn.md
  - migrating.md
  - saving.md
  - export.md
  - recordings.md
  - papers.md
  - performance.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
