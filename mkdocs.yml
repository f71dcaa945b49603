site_name: romkit
use_directory_urls: false  # so that the site opens from a disk, with no server
hooks: [scripts/site_pages.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences, {toc: {permalink: true, toc_depth: 3}}]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - install.md
  - ideas.md
  - Tutorials:
      - The thermal block: tutorials/study.md
      - A part of your own: tutorials/part.md
      - A flow from sensors: tutorials/flow.md
      - A sweep on SLURM: tutorials/cluster.md
  - Problems and data: [own-problem.md, equations.md, results.md, fields.md]
  - Methods: [reduced-models.md, state-estimation.md, nonlinear.md]
  - Running: [clusters.md, large-bases.md, sweeps.md, mlflow.md]
  - Reference: [configuration.md, formats.md, api.md, performance.md]
  - Developing: [architecture.md, contributing.md]
