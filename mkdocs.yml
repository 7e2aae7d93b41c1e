site_name: ded-stream
site_description: Live depth and reflectivity, with error bars, from a single-photon lidar
use_directory_urls: false  # The built site then opens from disk, with no server.

theme:
  name: material
  font: false  # No request leaves the page.
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    primary: blue grey

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/file-to-point-cloud.md
      - tutorials/calibrate.md
      - tutorials/live-rig.md
  - troubleshooting.md
  - Guides:
      - formats.md
      - rigs.md
      - calibration.md
      - planning.md
      - scenes.md
      - reconstruction.md
      - dashboard.md
      - subscribers.md
      - simulation.md
      - deployment.md
      - monitoring.md
      - faults.md
  - Reference:
      - commands.md
      - settings.md
      - python.md
      - results.md
      - protocol.md
      - http-api.md
      - toolbox.md
      - glossary.md
  - Explanation:
      - counting.md
      - estimator.md
      - accuracy.md
      - real-rigs.md
      - speed.md
      - paper.md
      - cluster.md
  - development.md
