"""Asks one engine the questions of engines_test.go: a JSON request a line on standard input, and a reply a line.

A request has the code that opens the table, its columns' Iceberg types, filters, and the columns to sum.
The reply has some of the rows, the count and the sum of the ids under each filter, and the sums.
"""
import base64
import datetime
import decimal
import json
import operator
import os
import sys
import traceback
import urllib.request

import pyarrow
import pyarrow.compute as compute

SAMPLE = 97  # Every row whose id is a multiple of this is compared whole.
PARSERS = {
    "boolean": lambda text: text == "t", "int": int, "long": int, "float": float, "double": float, "decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat, "timestamp": datetime.datetime.fromisoformat, "timestamptz": datetime.datetime.fromisoformat,
    "binary": lambda text: bytes.fromhex(text[2:]), "string": str,
}


def printed(value):
    """Spells a value so that PostgreSQL reads it back."""
    if value is None:
        return None
    return "\\x" + value.hex() if isinstance(value, (bytes, bytearray)) else str(value)


class SQL:
    """An engine that takes SQL over a table named orders."""

    quote, types = '"', {}

    def __init__(self, names):
        self.names = names

    def name(self, column):
        return self.quote + column + self.quote

    def literal(self, kind, text):
        if kind == "binary":
            return f"X'{text[2:]}'"
        if kind == "boolean":
            return str(text == "t")
        quoted = "'" + text.replace("'", "''") + "'"
        return quoted if kind == "string" else f"CAST({quoted} AS {self.types.get(kind, {'long': 'bigint', 'float': 'real'}.get(kind, kind))})"

    def answer(self, request):
        types, totals = request["types"], []
        tests = [self.name(f["column"]) + (" IS NULL" if f["op"] == "null" else f" {f['op']} " + self.literal(types[f["column"]], f["value"]))
                 for f in request["filters"]]
        for start in range(0, len(tests), 20):  # Each has a scan of its own, which the filter is pushed into.
            scans = [f"SELECT {n} AS n, count(*), coalesce(sum(id), 0) FROM orders WHERE {test}" for n, test in enumerate(tests[start:start + 20])]
            totals += [row[1:] for row in sorted(self.run(" UNION ALL ".join(scans)))]
        rows = self.run(f"SELECT {', '.join(map(self.name, types))} FROM orders WHERE id % {SAMPLE} = 0")
        sums = self.run(f"SELECT {', '.join(f'sum({self.name(column)})' for column in request['sums'])} FROM orders")[0]
        return [dict(zip(types, row)) for row in rows], totals, sums


def tuples(table):
    return list(zip(*(column.to_pylist() for column in table.columns)))


class DuckDB(SQL):
    def literal(self, kind, text):
        return f"unhex('{text[2:]}')" if kind == "binary" else super().literal(kind, text)

    def run(self, sql):
        return tuples(pyarrow.table(self.names["duckdb"].sql(sql)))


class Spark(SQL):
    quote, types = "`", {"timestamp": "timestamp_ntz", "timestamptz": "timestamp"}

    def literal(self, kind, text):
        return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'" if kind == "string" else super().literal(kind, text)

    def run(self, sql):
        self.names["orders"].createOrReplaceTempView("orders")
        return [tuple(row) for row in self.names["spark"].sql(sql).collect()]


class Trino(SQL):
    types = {"timestamp": "timestamp(6)", "timestamptz": "timestamp(6) with time zone"}

    def run(self, sql):
        headers = {"X-Trino-User": "test", "X-Trino-Catalog": "history", "X-Trino-Schema": "shop", "X-Trino-Client-Capabilities": "PARAMETRIC_DATETIME"}
        url, body, rows = self.names["url"] + "/v1/statement", sql.encode(), []
        while url:
            reply = json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(urllib.request.Request(url, body, headers)))
            if "error" in reply:
                raise RuntimeError(f"{reply['error']['message']} in {sql[:300]}")
            for row in reply.get("data", []):
                rows.append([base64.b64decode(value) if value is not None and column["type"] == "varbinary" else value
                             for value, column in zip(row, reply["columns"])])
            url, body = reply.get("nextUri"), None
        return rows


class Arrow:
    """A library whose scan gives an Arrow table."""

    def __init__(self, names):
        self.names = names

    def answer(self, request):
        totals = []
        for f in request["filters"]:
            value = None if f["op"] == "null" else PARSERS[request["types"][f["column"]].partition("(")[0]](f["value"])
            ids = self.ids(f["column"], f["op"], value)
            totals.append((len(ids), compute.sum(ids).as_py() or 0))
        table = self.whole().select(list(request["types"]))
        sample = table.filter([key % SAMPLE == 0 for key in table["id"].to_pylist()])
        return sample.to_pylist(), totals, [compute.sum(table[column]).as_py() for column in request["sums"]]


class PyIceberg(Arrow):
    def ids(self, column, op, value):
        from pyiceberg import expressions

        kinds = {"=": expressions.EqualTo, "<": expressions.LessThan, ">=": expressions.GreaterThanOrEqual}
        test = expressions.IsNull(column) if op == "null" else kinds[op](column, value)
        return self.names["table"].scan(row_filter=test, selected_fields=("id",)).to_arrow()["id"]

    def whole(self):
        return self.names["table"].scan().to_arrow()


class PyArrow(Arrow):
    def ids(self, column, op, value):
        field, kind = compute.field(column), self.names["orders"].schema.field(column).type
        test = field.is_null() if op == "null" else {"=": operator.eq, "<": operator.lt, ">=": operator.ge}[op](field, pyarrow.scalar(value, kind))
        return self.names["orders"].to_table(columns=["id"], filter=test)["id"]

    def whole(self):
        return self.names["orders"].to_table()


def main():
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever an engine prints goes to the log.
    engine = {"duckdb": DuckDB, "spark": Spark, "trino": Trino, "pyiceberg": PyIceberg, "pyarrow": PyArrow}[sys.argv[1]]
    for line in sys.stdin:
        request, names = json.loads(line), {}
        try:
            exec(request["code"], names)
            rows, totals, sums = engine(names).answer(request)
            reply = {"rows": [{column: printed(value) for column, value in row.items()} for row in rows],
                     "totals": [f"{count}|{total}" for count, total in totals], "sums": [printed(total) for total in sums]}
        except Exception:
            reply = {"error": traceback.format_exc()[-3000:]}
        print(json.dumps(reply), file=replies, flush=True)


main()
