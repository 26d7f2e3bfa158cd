site_name: spade-jax
site_description: Decide from data whether to impose a physical prior
use_directory_urls: false  # so that site/index.html opens from the disk
strict: true
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
hooks: [docs/hooks.py]
exclude_docs: "/hooks.py"
extra_css: [site.css]
extra: {generator: false}

theme:
  name: material
  font: false  # nothing is fetched from the network
  palette: {primary: teal, accent: teal}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:FencedExamples"]
            docstring_options: {warn_missing_types: false, returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^(_|require_|is_regular|settled|starts|(restrict|split|named|conditioned|shifted|linear|explain|is_curved|is_structured)$|theta$|on_rows|degree_in|flat$)"]
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - index.md
      - which.md
      - faq.md
      - gallery.md
  - Run a study:
      - own-studies.md
      - summaries.md
      - running.md
      - run-folder.md
  - Put it in a model:
      - models.md
      - neural-fields.md
  - Test a law on data:
      - tutorial.md
      - fit.md
      - nonlinear.md
      - estimates.md
      - noise.md
      - dynamics.md
      - fields.md
      - priors.md
      - files.md
  - Method:
      - method.md
      - calibration.md
      - The paper, reproduced: figures/README.md
      - performance.md
  - Reference:
      - reference/sj.md
      - reference/results.md
      - reference/priors.md
      - reference/features.md
      - reference/dynamics.md
      - reference/kernels.md
      - reference/nn.md
      - reference/montecarlo.md
      - reference/report.md
      - Commands: reference/commands.md
      - layout.md
