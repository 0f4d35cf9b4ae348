site_name: lsm
site_description: Treatment regimes from irregular visits and a hidden health state
strict: true
use_directory_urls: false  # So that the pages also open from a folder.
hooks: [manual/hooks.py]
watch: [lsm, README.md, CONTRIBUTING.md]
extra_css: [manual.css]
not_in_nav: |
  notebooks/*.md
  reference-sets.md
extra:
  generator: false

theme:
  name: material
  font: false  # No web fonts.
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - records.md
      - r.md
      - msm.md
  - Guides:
      - data.md
      - building.md
      - measures.md
      - how-many-states.md
      - shrinkage.md
      - multistate.md
      - exact-times.md
      - covariates.md
      - calendar-time.md
      - horizon.md
      - relief.md
      - nudges.md
      - classes.md
      - frailty.md
      - prompted.md
      - checks.md
      - confounding.md
      - sensitivity.md
      - choosing.md
      - wide-interval.md
      - sites.md
      - power.md
      - warnings.md
      - results.md
      - clinical.md
      - simulation-study.md
      - own-estimator.md
      - Notebooks: notebooks/index.md
  - Reference:
      - glossary.md
      - command-line.md
      - python.md
      - core.md
      - scenarios.md
      - studies.md
      - Every name and flag:
          - reference/commands.md
          - lsm: reference/python.md
          - lsm.core: reference/core.md
          - lsm.plots: reference/plots.md
          - lsm.stepbd: reference/stepbd.md
  - Method:
      - method.md
      - formulas.md
      - Planning and other estimators: extensions.md
  - Evidence:
      - validation.md
      - paper.md
      - epicare.md
      - speed.md
  - Develop:
      - architecture.md
      - CONTRIBUTING.md
      - development.md
      - CHANGELOG.md
