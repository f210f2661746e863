site_name: hgpmpc
site_dir: build/site
use_directory_urls: false  # so that the site opens from files too
exclude_docs: tools/
hooks: [docs/tools/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false}

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - From Python: python.md
      - Examples: examples.md
  - Guides:
      - My logs: logs.md
      - My problem: problem.md
      - My autopilot: autopilot.md
      - Tuning: tuning.md
      - Statuses and warnings: troubleshooting.md
      - Coming from acados: from-acados.md
  - Reference:
      - Commands: commands.md
      - Python: api.md
      - C: c-api.md
      - Fit: fit.md
      - Map: map.md
      - Controller: controller.md
      - acados back end: acados.md
      - Microcontrollers: microcontrollers.md
      - Firmware: firmware.md
      - Companion computer: onboard.md
      - Simulation: sim.md
      - Campaigns: campaigns.md
      - Validation: validate.md
      - Formats: formats.md
      - Upgrading: upgrading.md
      - Architecture: architecture.md
      - Contributing: contributing.md
  - Method:
      - Equations and limits: method.md
      - Study: study.md
      - Speed: speed.md
      - Reference controllers: reference-controllers.md
      - The paper's tables: paper-tables.md
