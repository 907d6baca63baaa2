# Three nodes on one host, to try failover. Set the four variables, edit the policy, then:
# docker compose -f deploy/compose/cluster.yaml up -d
name: pgstow-cluster

x-node: &node
  build: { context: ../.., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  configs: [{ source: pgstow, target: /etc/pgstow/pgstow.yaml }]

x-environment: &environment
  SOURCE_URL: ${SOURCE_URL:?}
  ARCHIVE_URL: ${ARCHIVE_URL:?}
  PGSTOW_ADMIN_PASSWORD: ${PGSTOW_ADMIN_PASSWORD:?}
  PGSTOW_CLUSTER_SECRET: ${PGSTOW_CLUSTER_SECRET:?}

services:
  pgstow-0:
    <<: *node
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data-0:/var/lib/pgstow"]
    environment: { <<: *environment, NODE: pgstow-0 }
  pgstow-1:
    <<: *node
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["data-1:/var/lib/pgstow"]
    environment: { <<: *environment, NODE: pgstow-1 }
  pgstow-2:
    <<: *node
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["data-2:/var/lib/pgstow"]
    environment: { <<: *environment, NODE: pgstow-2 }

volumes:
  data-0:
  data-1:
  data-2:

configs:
  pgstow:
    # $$ leaves a variable for pgstow to expand.
    content: |
      data_dir: /var/lib/pgstow
      listen: 0.0.0.0:8080
      tls: { allow_plain_http: true } # the ports are published on the host's loopback only
      cluster:
        node: $${NODE}
        listen: 0.0.0.0:8300
        advertise: $${NODE}:8300
        peers: ["pgstow-0:8300", "pgstow-1:8300", "pgstow-2:8300"]
        secret: $${PGSTOW_CLUSTER_SECRET}
      archive: $${ARCHIVE_URL}
      sources:
        - name: shop
          url: $${SOURCE_URL}
          policies:
            - { table: orders, age_column: created_at, archive_after: 90d, paused: true } # preview it, then resume
