site_name: pyro_is
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            docstring_style: google
            docstring_options: {warnings: false}
            merge_init_into_class: true
nav:
  - index.md
  - Sampling: [adaptive.md, large.md, discrete.md, models.md, audit.md, proposals.md, rare_events.md, planning.md, scale.md]
  - Guides: [fitting.md, guides.md]
  - Results: [results.md, diagnostics.md, failures.md]
  - Workflow: [workflow.md, mcmc.md, comparison.md, calibration.md, examples.md]
  - migration.md
  - api.md
  - benchmarks.md
  - limits.md
  - architecture.md
