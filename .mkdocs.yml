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
  - files.md
  - data.md
  - models.md
  - filters.md
  - real-logs.md
  - choosing-a-tuner.md
  - diagnostics.md
  - time-series.md
  - identification.md
  - attitude.md
  - inertial.md
  - live.md
  - export.md
  - saving.md
  - metrics.md
  - scikit-learn.md
  - migrating.md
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
