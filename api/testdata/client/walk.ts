// The walk of docs/api.md, through a client whose types are generated from /openapi.json.
import createClient from "openapi-fetch";
import type { paths } from "./schema.js";

declare const process: { env: Record<string, string> };

function must<T>(reply: { data?: T; error?: unknown }): T {
  if (reply.data === undefined) throw new Error(JSON.stringify(reply.error));
  return reply.data;
}

async function signIn(username: string, password: string) {
  const baseUrl = process.env.SITE;
  const tokens = must(await createClient<paths>({ baseUrl }).POST("/api/v1/auth/login", { body: { username, password } }));
  return createClient<paths>({ baseUrl, headers: { Authorization: `Bearer ${tokens.access_token}` } });
}

async function finished<T extends { status: string }>(read: () => Promise<{ data?: T; error?: unknown }>) {
  for (;;) {
    const now = must(await read());
    if (now.status !== "queued" && now.status !== "running") return now;
    await new Promise((resolve) => setTimeout(resolve, 100));
  }
}

const admin = await signIn("admin", process.env.PGSTOW_ADMIN_PASSWORD);
const path = { table: "shop.orders" };
const policy = { source: "shop", table: "orders", age_column: "at", archive_after: "90d", purge_after: "7y", children: "all" };
console.log("due", must(await admin.POST("/api/v1/policies/{table}/preview", { params: { path }, body: policy })).rows);

const create = () => admin.POST("/api/v1/policies", { params: { header: { "Idempotency-Key": "walk" } }, body: policy });
const [made, replayed] = [await create(), await create()];
const header = { "If-Match": made.response.headers.get("ETag") ?? "" };
const keep = () => admin.PATCH("/api/v1/policies/{table}", { params: { path, header }, body: { purge_after: null, keep_last: null, unlink: null } });
console.log("policy", replayed.response.status, must(await keep()).purge_after, (await keep()).response.status);

const queued = must(await admin.POST("/api/v1/executions", { body: { table: "shop.orders", kind: "archive" } }));
const notYet: typeof queued.finished_at = null;
const run = await finished(() => admin.GET("/api/v1/executions/{id}", { params: { path: { id: queued.id } } }));
console.log("removed", run.rows, queued.finished_at === notYet);

must(await admin.POST("/api/v1/roles", {
  body: { name: "eu-support", grants: ["shop.orders"], rules: [{ table: "shop.orders", field: "region", op: "equals", value: "eu", action: "allow" }] },
}));
must(await admin.POST("/api/v1/users", { body: { username: "ana", email: "ana@example.com", password: "change me soon", roles: ["eu-support"] } }));

const ana = await signIn("ana", "change me soon");
const page = must(await ana.GET("/api/v1/archives/{table}", {
  params: { path, query: { select: "id,region", order: "id.desc", limit: "2", filters: { id: "lt.5" } } },
  querySerializer: { object: { style: "form", explode: true } },
}));
console.log("read", JSON.stringify(typeof page === "string" ? page : page.items));

const { id } = must(await ana.POST("/api/v1/exports", { body: { table: "orders", format: "csv", filter: "select=id,region&order=id" } }));
await finished(() => ana.GET("/api/v1/exports/{id}", { params: { path: { id } } }));
console.log(must(await ana.GET("/api/v1/exports/{id}/download", { params: { path: { id } }, parseAs: "text" })));
