// Makes ordinary calls with postgrest-js, and prints each result beside the SQL that must give the same JSON.
// Usage: node postgrest.mjs INSTALL_FOLDER URL TOKEN
import { createRequire } from "node:module";

const [folder, url, token] = process.argv.slice(2);
const { PostgrestClient } = createRequire(`${folder}/`)("@supabase/postgrest-js");
const client = new PostgrestClient(`${url}/rest/v1`, { headers: { Authorization: `Bearer ${token}` }, schema: "public" });
const orders = () => client.from("orders");

const rows = (sql) => `SELECT coalesce(jsonb_agg(r), '[]') FROM (${sql}) r`;
const items = (where = "true", tail = "ORDER BY id") => `(${rows(`SELECT id, sku FROM items i WHERE i.order_id = o.id AND ${where} ${tail}`)}) AS items`;

/** Filters, each with its condition. */
const filters = [
  [(q) => q.eq("region", "eu"), "region = 'eu'"],
  [(q) => q.neq("region", "eu"), "region <> 'eu'"],
  [(q) => q.gt("total", 10.5).lte("total", 30), "total > 10.5 AND total <= 30"],
  [(q) => q.gte("at", "2020-01-05T00:00:00+00:00").lt("at", new Date(Date.UTC(2020, 0, 25)).toISOString()), "at >= '2020-01-05Z' AND at < '2020-01-25Z'"],
  [(q) => q.like("note", "%fox%"), "note LIKE '%fox%'"],
  [(q) => q.ilike("note", "THE*"), "note ILIKE 'the%'"],
  [(q) => q.likeAnyOf("note", ["%fox%", "%dogs"]), "note ~ 'fox|dogs$'"],
  [(q) => q.ilikeAllOf("note", ["%QUICK%", "%FOX%"]), "note ~ 'quick.*fox'"],
  [(q) => q.regexMatch("note", "^lazy"), "note ~ '^lazy'"],
  [(q) => q.is("note", null), "note IS NULL"],
  [(q) => q.is("paid", true), "paid"],
  [(q) => q.isDistinct("note", "lazy dogs"), "note IS DISTINCT FROM 'lazy dogs'"],
  [(q) => q.in("note", ["a,b (c)", "lazy dogs"]), "note IN ('a,b (c)', 'lazy dogs')"],
  [(q) => q.notIn("id", [1, 2, 25]), "id NOT IN (1, 2, 25)"],
  [(q) => q.not("note", "is", null), "note IS NOT NULL"],
  [(q) => q.match({ region: "us", paid: false }), "region = 'us' AND NOT paid"],
  [(q) => q.filter("id", "in", "(3,23)"), "id IN (3, 23)"],
  [(q) => q.or("id.lt.3,and(region.eq.us,total.gt.40)"), "id < 3 OR region = 'us' AND total > 40"],
  [(q) => q.or("id.lt.5,id.gt.25").or("paid.is.true,note.is.null"), "(id < 5 OR id > 25) AND (paid OR note IS NULL)"],
  [(q) => q.contains("tags", ["t0", "t2"]), "tags @> '{t0,t2}'"],
  [(q) => q.containedBy("tags", ["t0", "t1"]), "tags <@ '{t0,t1}'"],
  [(q) => q.overlaps("tags", ["t2", "t9"]), "tags && '{t2}'"],
  [(q) => q.contains("doc", { to: { city: "Oslo" } }), "doc -> 'to' ->> 'city' = 'Oslo'"],
  [(q) => q.eq("doc->to->>city", "Lima"), "doc -> 'to' ->> 'city' = 'Lima'"],
  [(q) => q.rangeGt("seats", "[1,20)"), "seats >> '[1,20)'"],
  [(q) => q.rangeAdjacent("seats", "[0,4)"), "seats -|- '[0,4)'"],
  [(q) => q.textSearch("note", "fox or dog", { type: "websearch", config: "english" }), "note ~ 'fox|dog'"],
];

/** Calls, each with its SQL and, unless that is its data, the part of the reply to compare. */
const calls = [
  ...filters.map(([filter, where]) => [filter(orders().select("id")), rows(`SELECT id FROM orders WHERE ${where} ORDER BY id`)]),
  [orders().select(), rows("SELECT * FROM orders ORDER BY id"), (r) => r.data.map(({ _stow_state, _stow_archived_at, ...row }) => row)],
  [orders().select("key:id, total::text, doc->to->>city"), rows("SELECT id AS key, total::text, doc -> 'to' ->> 'city' AS city FROM orders ORDER BY id")],
  [orders().select("id").order("note", { ascending: false, nullsFirst: false }).order("id").limit(9), rows("SELECT id FROM orders ORDER BY note DESC NULLS LAST, id LIMIT 9")],
  [orders().select("id").range(17, 22), rows("SELECT id FROM orders ORDER BY id LIMIT 6 OFFSET 17")],
  [orders().select("id", { count: "exact" }).eq("region", "us").limit(2), "SELECT jsonb_build_array(count(*), 2) FROM orders WHERE region = 'us'", (r) => [r.count, r.data.length]],
  [orders().select("*", { count: "exact", head: true }), "SELECT jsonb_build_array(count(*), NULL) FROM orders", (r) => [r.count, r.data]],
  [orders().select("id", { count: "planned" }).limit(0), "SELECT to_jsonb(count(*)) FROM orders", (r) => r.count],
  [orders().select("id, at").eq("id", 7).single(), "SELECT jsonb_build_object('id', id, 'at', at) FROM orders WHERE id = 7"],
  [orders().select("id").eq("id", 0).single(), `SELECT '[406, "PGRST116"]'::jsonb`, (r) => [r.status, r.error.code]],
  [orders().select("id").eq("id", 0).maybeSingle(), "SELECT '[null, null]'::jsonb", (r) => [r.data, r.error]],
  [orders().select("id").eq("id", 25).maybeSingle(), `SELECT '{"id": 25}'::jsonb`],
  [orders().select("id, region").lt("id", 3).csv(), "SELECT to_jsonb('id,region\n' || string_agg(id || ',' || region || '\n', '' ORDER BY id)) FROM orders WHERE id < 3"],
  [orders().select("id, items(id, sku)"), rows(`SELECT id, ${items()} FROM orders o ORDER BY id`)],
  [
    orders().select("id, items(id, sku)").neq("items.sku", "s1").order("id", { referencedTable: "items", ascending: false }).limit(1, { referencedTable: "items" }),
    rows(`SELECT id, ${items("sku <> 's1'", "ORDER BY id DESC LIMIT 1")} FROM orders o ORDER BY id`),
  ],
  [
    orders().select("id, items!inner(id, sku)").or("sku.eq.s0,id.eq.7", { referencedTable: "items" }),
    rows(`SELECT * FROM (SELECT id, ${items("(sku = 's0' OR i.id = 7)")} FROM orders o) o WHERE items <> '[]' ORDER BY id`),
  ],
  [client.from("items").select("id, orders(region)"), rows("SELECT id, (SELECT jsonb_build_object('region', region) FROM orders o WHERE o.id = order_id) AS orders FROM items ORDER BY id")],
  [orders().select("id").eq("regoin", "eu"), `SELECT '[400, "42703"]'::jsonb`, (r) => [r.status, r.error.code]],
  [client.from("nothing").select(), `SELECT '[404, "PGRST205"]'::jsonb`, (r) => [r.status, r.error.code]],
  [orders().delete().eq("id", 1), `SELECT '[405, "PGRST117"]'::jsonb`, (r) => [r.status, r.error.code]],
];

const results = [];
for (const [call, sql, part = (r) => r.data ?? r.error] of calls) {
  results.push({ url: decodeURIComponent(call.url.search), sql, got: part(await call) });
}
console.log(JSON.stringify(results));
