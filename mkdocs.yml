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
hooks: [tools/mkdocs_hooks.py]
nav:
  - Start: [index.md, tutorial.md, how_it_works.md, examples.md]
  - Get a posterior: [adaptive.md, large.md, discrete.md, rare_events.md]
  - Work with a guide: [checking.md, fitting.md, guides.md, models.md, proposals.md, planning.md]
  - Judge a result: [unreliable.md, calibration.md]
  - Use a result: [results.md, workflow.md, comparison.md, mcmc.md]
  - Reference:
      [glossary.md, limits.md, diagnostics.md, special_cases.md, audit.md, scale.md, benchmarks.md, api.md, architecture.md]
