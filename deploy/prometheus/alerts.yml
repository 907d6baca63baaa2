groups:
  - name: pgstow
    rules:
      - alert: PgstowNodeDown
        expr: up{job="pgstow"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. While no node runs, WAL piles up on the sources."
      - alert: PgstowNoLeader
        expr: pgstow_raft_has_leader == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no quorum, so it removes nothing. Run: pgstow cluster status"
      - alert: PgstowMirrorDown
        expr: pgstow_source_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.source }} is not being mirrored. Run: pgstow status"
      - alert: PgstowLagHigh
        expr: pgstow_lag_seconds > 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The mirror of {{ $labels.source }} is {{ $value | humanizeDuration }} behind."
      - alert: PgstowWALHeld
        expr: pgstow_wal_held_bytes > 2^30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The slot keeps {{ $value | humanize1024 }}B of WAL on {{ $labels.source }}."
      - alert: PgstowWALGrowing
        expr: pgstow_wal_held_bytes > 2^30 and predict_linear(pgstow_wal_held_bytes[30m], 4 * 3600) > 16 * 2^30
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "At this rate the slot keeps over 16 GiB of WAL on {{ $labels.source }} within four hours."
      - alert: PgstowRemovalHeld
        expr: pgstow_removal_held == 1
        labels: { severity: critical }
        annotations:
          summary: "A database of {{ $labels.source }} was restored or replaced. Read pgstow status, then run pgstow accept."
      - alert: PgstowTableBroken
        expr: pgstow_table_broken == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.table }} of {{ $labels.source }} is no longer mirrored. pgstow check names the fix."
      - alert: PgstowExecutionFailed
        expr: increase(pgstow_executions_total{status="failed"}[30m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "An execution of kind {{ $labels.kind }} failed for {{ $labels.table }} of {{ $labels.source }}."
      - alert: PgstowRowsRepaired
        expr: increase(pgstow_rows_repaired_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The mirror of {{ $labels.table }} of {{ $labels.source }} was wrong and was repaired. Find what changed it."
      - alert: PgstowRemovalStalled
        # The oldest due row has aged by a whole day in a day, so it is still the same row.
        expr: >-
          pgstow_oldest_due_row_age_seconds - pgstow_oldest_due_row_age_seconds offset 1d > 86000
          and pgstow_table_paused == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A row of {{ $labels.table }} of {{ $labels.source }} has been due for a day. A preview shows what blocks it."
