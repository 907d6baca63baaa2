# Drafts a GitHub release from a tag. `goreleaser release --snapshot --clean` builds the same files and publishes nothing.
version: 2
project_name: pgstow

before:
  hooks:
    - sh -c 'mkdir -p bin && for shell in bash zsh fish; do go run -trimpath ./cmd/pgstow completion $shell >bin/completion.$shell || exit; done'

builds:
  - main: ./cmd/pgstow
    env: [CGO_ENABLED=0]
    goos: [linux, darwin, windows]
    goarch: [amd64, arm64]
    flags: [-trimpath]
    ldflags: ["-s -w -X main.version={{ .Version }}"]
    mod_timestamp: "{{ .CommitTimestamp }}"

archives:
  - formats: [tar.gz]
    format_overrides: [{ goos: windows, formats: [zip] }]
    wrap_in_directory: true
    files: [LICENSE]

# The same packages as deploy/package/nfpm.yaml; a test compares the two.
nfpms:
  - formats: [deb, rpm]
    file_name_template: "{{ .ConventionalFileName }}"
    section: database
    license: Apache-2.0
    maintainer: The pgstow project
    description: Moves aged PostgreSQL rows to an archive, verifying each before it is deleted
    contents:
      - { src: deploy/package/pgstow.service, dst: /usr/lib/systemd/system/pgstow.service }
      - { src: deploy/package/pgstow.yaml, dst: /etc/pgstow/pgstow.yaml, type: config|noreplace, file_info: { mode: 0640 } }
      - { src: deploy/prometheus/alerts.yml, dst: /usr/share/pgstow/alerts.yml }
      - { src: deploy/grafana/dashboard.json, dst: /usr/share/pgstow/dashboard.json }
      - { src: docs/pgstow.schema.json, dst: /usr/share/pgstow/pgstow.schema.json }
      - { src: docs/*.md, dst: /usr/share/doc/pgstow/ }
      - { src: LICENSE, dst: /usr/share/doc/pgstow/copyright }
      - { src: bin/completion.bash, dst: /usr/share/bash-completion/completions/pgstow }
      - { src: bin/completion.fish, dst: /usr/share/fish/vendor_completions.d/pgstow.fish }
      - { src: bin/completion.zsh, dst: /usr/share/zsh/vendor-completions/_pgstow, packager: deb }
      - { src: bin/completion.zsh, dst: /usr/share/zsh/site-functions/_pgstow, packager: rpm }
    scripts:
      postinstall: deploy/package/postinstall
      preremove: deploy/package/preremove
    overrides:
      deb: { dependencies: [passwd] }
      rpm: { dependencies: [shadow-utils] }

checksum:
  name_template: SHA256SUMS

release:
  draft: true
