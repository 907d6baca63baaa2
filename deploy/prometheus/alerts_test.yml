# Run with: promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - name: each fault fires its alert, and the healthy source none
    interval: 1m
    input_series:
      - { series: 'up{job="pgstow", instance="db1"}', values: "0x30" }
      - { series: 'up{job="pgstow", instance="db2"}', values: "1x30" }
      - { series: 'pgstow_raft_has_leader{instance="db2"}', values: "0x30" }
      - { series: 'pgstow_source_up{source="bad"}', values: "0x30" }
      - { series: 'pgstow_source_up{source="good"}', values: "1x27 0 0 0" }
      - { series: 'pgstow_lag_seconds{source="bad"}', values: "0+60x30" }
      - { series: 'pgstow_lag_seconds{source="good"}', values: "1x30" }
      - { series: 'pgstow_wal_held_bytes{source="bad"}', values: "0+100000000x30" }
      - { series: 'pgstow_wal_held_bytes{source="good"}', values: "16000000x30" }
      - { series: 'pgstow_removal_held{source="bad"}', values: "1x30" }
      - { series: 'pgstow_table_broken{source="bad"}', values: "1x30" }
      - { series: 'pgstow_executions_total{source="bad", status="failed"}', values: "0x20 1x9" }
      - { series: 'pgstow_executions_total{source="good", status="succeeded"}', values: "0+1x30" }
      - { series: 'pgstow_rows_repaired_total{source="bad"}', values: "0x20 3x9" }
      - { series: 'pgstow_rows_repaired_total{source="good"}', values: "3x30" }
    promql_expr_test:
      - expr: count by (alertname, source) (ALERTS{alertstate="firing"})
        eval_time: 30m
        exp_samples:
          - { labels: '{alertname="PgstowNodeDown"}', value: 1 }
          - { labels: '{alertname="PgstowNoLeader"}', value: 1 }
          - { labels: '{alertname="PgstowMirrorDown", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowLagHigh", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowWALHeld", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowWALGrowing", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowRemovalHeld", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowTableBroken", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowExecutionFailed", source="bad"}', value: 1 }
          - { labels: '{alertname="PgstowRowsRepaired", source="bad"}', value: 1 }

  - name: a row that stays due is a stall, unless its policy is paused
    interval: 5m
    input_series:
      - { series: 'pgstow_oldest_due_row_age_seconds{table="stuck"}', values: "90000+300x320" }
      - { series: 'pgstow_oldest_due_row_age_seconds{table="paused"}', values: "90000+300x320" }
      - { series: 'pgstow_oldest_due_row_age_seconds{table="moving"}', values: "90000x320" }
      - { series: 'pgstow_table_paused{table="stuck"}', values: "0x320" }
      - { series: 'pgstow_table_paused{table="paused"}', values: "1x320" }
      - { series: 'pgstow_table_paused{table="moving"}', values: "0x320" }
    promql_expr_test:
      - expr: count by (alertname, table) (ALERTS{alertstate="firing"})
        eval_time: 26h
        exp_samples:
          - { labels: '{alertname="PgstowRemovalStalled", table="stuck"}', value: 1 }
