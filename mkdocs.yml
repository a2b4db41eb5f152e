site_name: thmm_torch
use_directory_urls: false # so that site/index.html opens from disk
exclude_docs: hooks.py
hooks: [docs/hooks.py]
extra_css: [site.css]
theme:
  name: material
  font: false
  palette: {primary: deep purple}
  features: [content.code.copy, navigation.sections, navigation.footer]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - admonition
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature: false
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - Home: index.md
  - Three ways in:
      - From raw files to a plan: tutorial.md
      - From R: from-r.md
      - pytorch.md
  - Your questions:
      - statistics.md
      - place.md
      - range.md
      - zones.md
      - cost.md
      - plans.md
      - responses.md
      - smooths.md
      - A study of reindeer and roads: reindeer.md
      - design.md
      - studies.md
      - writing.md
  - How far to trust it:
      - The test: trust.md
      - The range: trust-range.md
      - The cost: trust-cost.md
      - narwhal.md
      - paper-study.md
  - Reference:
      - prepare.md
      - files.md
      - models.md
      - report.md
      - commands.md
      - clusters.md
      - api.md
      - reference.md
      - upgrading.md
      - glossary.md
      - bibliography.md
  - How it works:
      - method.md
      - speed.md
      - gpu.md
      - architecture.md
      - CONTRIBUTING.md
