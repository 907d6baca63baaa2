data_dir: data_dir
listen: {{.Listen}}
archive: {{.Archive}}
sources:
  - name: shop
    url: {{.Source}}
    policies:
      - table: orders
        age_column: created_at
        archive_after: 90d
        purge_after: 7y
        children: [order_items]
        schedule: "* * * * *"
        max_rows_per_second: 4000 # slow enough to watch
      - table: page_views
        age_column: viewed_at
        archive_after: 30d
        purge_after: 1y
        schedule: "* * * * *"
        max_rows_per_second: 10000
