site_name: gridrel
site_description: Power-grid reliability for pandapower
strict: true
use_directory_urls: false
exclude_docs: |
  tools/
  *.dot
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}
nav:
  - index.md
  - Tutorials:
      - tutorials/load-point-study.md
      - tutorials/component-ranking.md
      - tutorials/protection-scheme.md
      - tutorials/distribution-feeder.md
      - tutorials/outage-log-to-plan.md
      - tutorials/battery.md
      - tutorials/workbench.md
  - How-to:
      - choosing.md
      - grid-files.md
      - opendss.md
      - calibration.md
      - load-point-study.md
      - flow-checks.md
      - contingency.md
      - security.md
      - planned-outages.md
      - planning.md
      - component-ranking.md
      - interruptions.md
      - simulation.md
      - protection.md
      - fault-trees.md
      - open-psa.md
      - event-trees.md
      - event-sequence-diagrams.md
      - station-blackout.md
      - workbench.md
      - reports.md
      - troubleshooting.md
      - changes.md
  - Methods:
      - study-methods.md
      - contingency-methods.md
      - interruption-methods.md
      - simulation-methods.md
      - planning-methods.md
      - protection-methods.md
      - fault-tree-methods.md
      - sequence-methods.md
      - validation.md
      - performance.md
  - Reference:
      - commands.md
      - python.md
      - model-keys.md
      - input-formats.md
      - failure-data.md
      - reference.md
      - glossary.md
      - bibliography.md
      - architecture.md
