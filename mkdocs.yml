site_name: pdhqubit
site_description: Pound-Drever-Hall readout of superconducting qubits
strict: true
use_directory_urls: false  # so that the site opens from a folder, without a server
exclude_docs: pictures.py
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # lab computers are often offline
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., drivers]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            merge_init_into_class: true
            docstring_options: {warn_missing_types: false}

nav:
  - Start: index.md
  - How PDH readout works: how-it-works.md
  - Tutorial: tutorial.md
  - How to:
      - Set up a rack and leave it overnight: guide.md
      - Write your own sequence: write-a-sequence.md
      - Write an experiment: write-an-experiment.md
      - Read several qubits: multiplexing.md
      - Keep and reprocess raw traces: traces.md
      - Analyse data taken elsewhere: files.md
      - Add an instrument: add-an-instrument.md
      - Work on pdhqubit: development.md
  - Explanation:
      - What is untried on hardware: hardware.md
      - The twins: twins.md
      - The square-law detector: square-law.md
      - Results: results.md
      - Speed: speed.md
  - Reference:
      - Commands and public names: reference.md
      - Python: python.md
      - Stations and configs: stations.md
      - Stored data: data.md
      - Signal conventions: signal.md
      - Drivers: drivers.md
      - HDAWG: hdawg.md
      - Alazar ATS9360: alazar.md
  - Experiments:
      - tune-up: experiments/tune-up.md
      - optimise-readout: experiments/optimise-readout.md
      - single-shot: experiments/single-shot.md
      - ramsey, echo and rabi: experiments/coherence.md
      - qnd: experiments/qnd.md
      - photon-number: experiments/photon-number.md
      - lock: experiments/lock.md
      - mist: experiments/mist.md
      - drift: experiments/drift.md
      - error-signal: experiments/error-signal.md
      - precompensation: experiments/precompensation.md
      - timing-sweep: experiments/timing-sweep.md
      - sideband-gain: experiments/sideband-gain.md
