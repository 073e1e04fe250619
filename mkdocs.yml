site_name: rgeo
site_description: Optimisation on Riemannian manifolds, at the speed of compiled code
use_directory_urls: false # so that the pages also open straight from the disk, though without search

theme:
  name: material
  font: false # the default fonts come from the network
  icon:
    logo: material/web
  features: [content.code.copy, navigation.footer, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [css/site.css]

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - Guide:
      - manifolds.md
      - solvers.md
      - success.md
      - derivatives.md
      - constraints.md
      - l1.md
      - mini-batches.md
      - without-derivatives.md
      - least-squares.md
      - terms.md
      - uncertainty.md
      - Eigenspaces: eigenspace.md
      - Pipelines: pipelines.md
      - own-solver.md
      - own-manifold.md
      - pymanopt.md
      - scipy.md
      - troubleshooting.md
  - Reference: # hooks/api_pages.py adds the pages that are made from docstrings
      - Overview: reference.md
  - performance.md
  - Changelog: changelog.md
  - architecture.md

exclude_docs: /hooks/
not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks: [docs/hooks/api_pages.py, docs/hooks/repository_links.py]
watch: [README.md, CHANGELOG.md, examples]

markdown_extensions:
  - def_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/live_objects.py, docs/hooks/plain_docstrings.py]
            docstring_style: null
            filters: public
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
