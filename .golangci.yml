version: "2"

run:
  tests: true

linters:
  default: standard
  enable:
    - errorlint
    - gocritic
    - misspell # No locale: British and American spellings both pass.
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
  exclusions:
    presets:
      - std-error-handling
    rules:
      - linters: [revive]
        text: exported method \w+\.Kind should have comment # It makes a transport.Message.

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
