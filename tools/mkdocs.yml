# `make docs` builds the manual with this. Paths are relative to this file.
site_name: hpc_hops
docs_dir: ../docs
site_dir: ../build/manual
use_directory_urls: false  # The pages then open from the disk, and the paths in <img> tags hold as they are written.

theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from the network.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - mkdocs_hooks.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: google
            heading_level: 3
            inherited_members: true
            members_order: source
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Contents: index.md
  - Tutorials:
      - tutorials/first-spectrum.md
      - tutorials/j-and-h-aggregates.md
      - tutorials/fmo.md
      - tutorials/emission.md
      - tutorials/fit.md
      - tutorials/cluster.md
  - How-to guides:
      - how-to/installation.md
      - how-to/plot-and-compare.md
      - how-to/line-lists.md
      - how-to/fitting.md
      - how-to/general-couplings.md
      - how-to/python.md
      - how-to/cluster.md
      - how-to/troubleshooting.md
  - Reference:
      - reference/job-file.md
      - reference/commands.md
      - reference/input-files.md
      - reference/result-file.md
      - reference/python.md
  - Methods:
      - methods/theory.md
      - methods/numerical-methods.md
      - methods/accuracy.md
      - methods/performance.md
  - Development:
      - development/code.md
      - development/extending.md
      - development/testing.md
