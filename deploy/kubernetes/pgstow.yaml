# Three nodes. Push the image, name it below, edit the policy, and first make the secret:
#   kubectl create secret generic pgstow --from-literal=SOURCE_URL=... --from-literal=ARCHIVE_URL=... \
#     --from-literal=PGSTOW_ADMIN_PASSWORD=... --from-literal=PGSTOW_CLUSTER_SECRET="$(openssl rand -hex 32)"
apiVersion: v1
kind: ConfigMap
metadata: { name: pgstow }
data:
  pgstow.yaml: |
    data_dir: /var/lib/pgstow/data
    listen: 0.0.0.0:8080
    tls: { allow_plain_http: true } # end TLS at the ingress, or name cert_file and key_file here
    log: { format: json }
    cluster:
      node: ${NODE}
      listen: 0.0.0.0:8300
      advertise: ${NODE}.pgstow-peers:8300
      peers: ["pgstow-0.pgstow-peers:8300", "pgstow-1.pgstow-peers:8300", "pgstow-2.pgstow-peers:8300"]
      secret: ${PGSTOW_CLUSTER_SECRET}
    archive: ${ARCHIVE_URL}
    sources:
      - name: shop
        url: ${SOURCE_URL}
        policies:
          - { table: orders, age_column: created_at, archive_after: 90d, paused: true } # preview it, then resume
---
apiVersion: v1
kind: Service
metadata: { name: pgstow-peers }
spec:
  clusterIP: None
  publishNotReadyAddresses: true # no node is ready until they have found each other
  selector: { app: pgstow }
  ports: [{ name: raft, port: 8300 }]
---
apiVersion: v1
kind: Service
metadata: { name: pgstow }
spec:
  selector: { app: pgstow }
  ports: [{ name: http, port: 8080 }]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: pgstow }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: pgstow } }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: pgstow }
spec:
  serviceName: pgstow-peers
  replicas: 3
  podManagementPolicy: Parallel # a new cluster forms once all its peers answer
  selector: { matchLabels: { app: pgstow } }
  template:
    metadata: { labels: { app: pgstow } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch # or each start would open the store's files to the group
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: { matchLabels: { app: pgstow } }
      containers:
        - name: pgstow
          image: pgstow
          ports:
            - { name: http, containerPort: 8080 }
            - { name: raft, containerPort: 8300 }
          env:
            - { name: NODE, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
          envFrom:
            - secretRef: { name: pgstow }
          startupProbe: { httpGet: { path: /health, port: http }, periodSeconds: 2, failureThreshold: 150 }
          livenessProbe: { httpGet: { path: /health, port: http }, periodSeconds: 10, timeoutSeconds: 5 }
          # Not /ready, which fails on every node when the quorum is lost, although they can still serve the archive.
          readinessProbe: { httpGet: { path: /ready/reads, port: http }, periodSeconds: 5, timeoutSeconds: 5 }
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/pgstow, readOnly: true }
            - { name: data, mountPath: /var/lib/pgstow }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: pgstow } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 1Gi } }
