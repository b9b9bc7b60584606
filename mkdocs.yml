site_name: ilacsim
site_dir: build/site
hooks: [docs/site_hooks.py]
watch: [README.md, CHANGELOG.md]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # The site asks no other host for anything.
  features: [navigation.sections, navigation.footer, navigation.top, search.highlight, content.code.copy]
extra_css: [site.css]

plugins:
  - search:
      separator: '[\s\-,:;()\[\]="`/]+|\.(?!\d)'  # So that `size` finds `fleet.size`.

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # A forge makes the same anchors.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start here: index.md
  - For emergency planners:
      - emergency.md
      - stress.md
      - flight.md
      - input.md
  - For researchers:
      - research.md
      - gallery.md
      - python.md
      - locate.md
      - paper.md
  - How it works:
      - model.md
      - buildings.md
      - network.md
      - planner.md
      - checks.md
  - Evidence:
      - references.md
      - benchmarks.md
  - Reference:
      - glossary.md
      - scenario.md
      - outputs.md
      - columns.md
      - api.md
      - architecture.md
      - changelog.md
