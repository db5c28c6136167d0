site_name: dipgm-fast
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  __pycache__/
  hooks.py
# With the system's fonts, and with code and formulas set at build time, the site needs no network.
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
hooks: [docs/hooks.py]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: []}
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            inherited_members: true
            members_order: source
nav:
  - Home: index.md
  - Learn: [first-solve.md, examples.md, studies.md, terms.md, networks.md, paths.md]
  - Use: [default.md, files.md, command-line.md, pipelines.md, distributed.md]
  - Research: [which-method.md, methods.md, conditions.md, comparing.md, extending.md, reproduction.md, sources.md]
  - Look up: [reference.md, performance.md, platforms.md]
  - Maintain: [architecture.md, algorithms.md]
