site_name: kerasep
site_description: Source separation for Keras
hooks: [tools/release/site_pages.py]
theme:
  name: readthedocs
  highlightjs: false  # It would be fetched from another host.
extra_css: [docs/site.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - kerasep: README.md
  - Start:
      - docs/installing.md
      - docs/glossary.md
      - docs/public-data.md
  - Recordings:
      - docs/separating.md
      - docs/recordings.md
      - docs/conversations.md
      - docs/streaming.md
      - docs/trust.md
  - Presets:
      - kerasep/presets/speech2/card.md
      - kerasep/presets/speech2-stream/card.md
      - kerasep/presets/speech3/card.md
      - kerasep/presets/wavesplit/card.md
      - kerasep/presets/speech-noise/card.md
      - kerasep/presets/speech-noise-stream/card.md
      - kerasep/presets/sounds2/card.md
      - kerasep/presets/fetal-ecg/card.md
  - Training:
      - docs/training.md
      - docs/data.md
      - docs/mixing.md
      - docs/corpus-tools.md
      - docs/gin.md
      - docs/scaling.md
      - docs/band-tdcn.md
  - Scores:
      - docs/evaluating.md
      - docs/performance.md
  - Keras:
      - docs/keras.md
      - docs/own-parts.md
      - docs/losses.md
      - docs/api.md
      - docs/architecture.md
  - Shipping:
      - docs/importing.md
      - docs/deploying.md
      - docs/mobile.md
      - docs/serving.md
      - export/README.md
  - Papers:
      - docs/wavesplit.md
      - docs/fetal-ecg.md
      - docs/attractor-networks.md
      - docs/multiband.md
      - docs/universal-sound-separation.md
      - docs/attention-pit.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
