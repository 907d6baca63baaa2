# yaml-language-server: $schema=/usr/share/pgstow/pgstow.schema.json
# See /usr/share/doc/pgstow/getting-started.md. Passwords can go in /var/lib/pgstow/.pgpass.
data_dir: /var/lib/pgstow
listen: 127.0.0.1:8080

# archive: postgres://pgstow@archive.example/history
# sources:
#   - name: shop
#     url: postgres://pgstow@db.example/shop
#     policies:
#       - table: orders
#         age_column: created_at
#         archive_after: 90d
