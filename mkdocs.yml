# The manual as a web site: `mkdocs build --strict` writes it to site/, and `mkdocs serve` shows it.
site_name: compartml
site_description: Write a compartmental epidemic model once; get its R0, equilibria, stability and runs.

# Pages end in .html, so the site can also be read from a folder. Only the search needs a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

# It adds index.md, reference.md, specs.md and examples.md, and sets the formulas.
hooks:
  - docs/site_hooks.py

nav:
  - Overview: index.md
  - tutorial.md
  - Writing a model:
      - language.md
      - strata.md
      - time.md
      - data-files.md
      - claims.md
      - diagnostics.md
      - editors.md
      - specs.md
  - Using it:
      - commands.md
      - json.md
      - many-runs.md
      - stochastic.md
      - fitting.md
      - proofs.md
      - general-theorems.md
      - sbml.md
  - Python:
      - python.md
      - reference.md
      - examples.md
  - How it works:
      - methods.md
      - infection.md
      - r0.md
      - sensitivity.md
      - equilibria.md
      - solving.md
      - limits.md
      - papers.md
      - benchmarks.md
  - architecture.md

# Under --strict, each warning fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The reader's own fonts, so that no page loads anything from another host.
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css:
  - site.css

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
