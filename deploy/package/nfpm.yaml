# Read by deploy/dist, from the project's root.
name: pgstow
version: ${VERSION}
arch: ${ARCH}
platform: linux
section: database
license: Apache-2.0
maintainer: The pgstow project
description: Moves aged PostgreSQL rows to an archive, verifying each before it is deleted
contents:
  - { src: dist/work/pgstow, dst: /usr/bin/pgstow, file_info: { mode: 0755 } }
  - { src: deploy/package/pgstow.service, dst: /usr/lib/systemd/system/pgstow.service }
  - { src: deploy/package/pgstow.yaml, dst: /etc/pgstow/pgstow.yaml, type: config|noreplace, file_info: { mode: 0640 } }
  - { src: deploy/prometheus/alerts.yml, dst: /usr/share/pgstow/alerts.yml }
  - { src: deploy/grafana/dashboard.json, dst: /usr/share/pgstow/dashboard.json }
  - { src: docs/pgstow.schema.json, dst: /usr/share/pgstow/pgstow.schema.json }
  - { src: docs/*.md, dst: /usr/share/doc/pgstow/ }
  - { src: LICENSE, dst: /usr/share/doc/pgstow/copyright }
  - { src: dist/work/completion.bash, dst: /usr/share/bash-completion/completions/pgstow }
  - { src: dist/work/completion.fish, dst: /usr/share/fish/vendor_completions.d/pgstow.fish }
  - { src: dist/work/completion.zsh, dst: /usr/share/zsh/vendor-completions/_pgstow, packager: deb }
  - { src: dist/work/completion.zsh, dst: /usr/share/zsh/site-functions/_pgstow, packager: rpm }
scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
overrides:
  deb: { depends: [passwd] }
  rpm: { depends: [shadow-utils] }
