# One node. Set the three variables, edit the policy, then: docker compose -f deploy/compose/single.yaml up -d
name: pgstow
services:
  pgstow:
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    restart: unless-stopped
    stop_grace_period: 30s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/var/lib/pgstow"]
    configs: [{ source: pgstow, target: /etc/pgstow/pgstow.yaml }]
    environment:
      SOURCE_URL: ${SOURCE_URL:?}
      ARCHIVE_URL: ${ARCHIVE_URL:?}
      PGSTOW_ADMIN_PASSWORD: ${PGSTOW_ADMIN_PASSWORD:?}

volumes:
  data:

configs:
  pgstow:
    # $$ leaves a variable for pgstow to expand.
    content: |
      data_dir: /var/lib/pgstow
      listen: 0.0.0.0:8080
      tls: { allow_plain_http: true } # the port is published on the host's loopback only
      archive: $${ARCHIVE_URL}
      sources:
        - name: shop
          url: $${SOURCE_URL}
          policies:
            - { table: orders, age_column: created_at, archive_after: 90d, paused: true } # preview it, then resume
