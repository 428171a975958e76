# `mkdocs build --strict` writes the manual to build/site. It works from there without a server.
site_name: dss-flexbound
site_dir: build/site
hooks: [tools/site_hook.py]
plugins: [search, offline]
extra_css: [site.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    primary: blue grey

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that a repository's host gives the same headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The hook puts what the pages link to outside docs/ under repository/.
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
  - One feeder:
      - your-feeder.md
      - solve.md
      - widen.md
      - limits.md
      - uncertainty.md
      - curves.md
      - envelopes.md
      - verify.md
      - export.md
      - import-glm.md
      - scripts.md
      - coverage.md
  - Studies:
      - cosimulation.md
      - federates.md
      - transmission.md
      - sweep.md
      - report.md
      - formats.md
      - repository/feeders/README.md
  - Background:
      - mathematics.md
      - method.md
      - proof.md
      - duality.md
      - glossary.md
  - Reference:
      - cli.md
      - options.md
      - python.md
      - measurements.md
  - The project:
      - code.md
      - repository/CONTRIBUTING.md
