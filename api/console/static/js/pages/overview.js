import { all, get, path, send } from "../api.js";
import { box, h, small } from "../dom.js";
import { bytes, count, duration, fullName, rowCount } from "../format.js";
import { ask } from "../forms.js";
import { badge, button, card, empty, heading, link, live, notice, reload, table, values, when } from "../ui.js";
import { sized, trendControls, trends } from "./trends.js";

/** @type {Page} */
export async function overview(visit) {
  const charts = trends(visit.query);
  const view = await live(visit.signal, 5, async () => {
    /** @type {[SourceStatus[], Alert[], Cluster | false]} */
    const [sources, alerts, cluster] = await Promise.all([all("/status"), all("/alerts?state=active"), visit.me.is_admin && get("/system/cluster")]);
    return [
      alerts.map((alert) => alertNotice(alert, visit)),
      sources.length === 0 && card("", nothingYet(visit)),
      await Promise.all(sources.map(async (source) => sourceCard(source, visit, await charts(source, visit)))),
      cluster && nodes(cluster),
    ];
  });
  return [heading("Overview", "Whether pgstow keeps up, and what it has saved. Counts on the source are PostgreSQL's estimates.", trendControls(visit.query)), view.element];
}

/** @param {Visit} visit */
function nothingYet({ me }) {
  if (me.is_admin) return empty("There is no source yet. ", link("tables", "", "Add one"), " to see its tables.");
  return empty("Your roles include no table yet. Ask an admin for a role named after the table that you need.");
}

/** @param {Alert} alert @param {Visit} visit */
function alertNotice(alert, { me }) {
  const subject = [alert.source, alert.table].filter(Boolean).join(".");
  const dismiss = () => send("DELETE", path`/alerts/${alert.id}`).then(reload);
  return notice(alert.severity === "error" ? "bad" : "warn", box("row spread",
    h("div", {}, alert.message, small(subject && `${subject} · `, `${alert.kind.replaceAll("_", " ")} · `, when(alert.raised_at))),
    me.is_admin && button("Dismiss", dismiss, { "aria-label": `Dismiss ${alert.kind} ${subject}` })));
}

/** @param {SourceStatus} source @param {Visit} visit @param {Child} charts */
function sourceCard(source, visit, charts) {
  const tables = source.tables ?? [];
  /** @param {keyof Sizes} key */
  const sum = (key) => tables.reduce((total, one) => total + one[key], 0);
  /** @param {keyof Sizes} rows @param {keyof Sizes} size */
  const amount = (rows, size) => tables.some((one) => sized(visit, source, one)) && [count(sum(rows)), small(bytes(sum(size)))];
  const [verdict, tone, because] = keepingUp(source);
  const saved = tables.reduce((total, one) => total + movedBytes(one), 0);
  const reclaimable = tables.reduce((total, one) => total + (one.reclaimable_bytes ?? 0), 0);
  return card(box("row", h("h2", {}, source.source), badge(verdict, tone), h("span", { class: "muted" }, because)),
    source.error && notice("bad", source.error),
    source.removal_held && notice("bad", box("row spread", source.removal_held, visit.me.is_admin && button("Accept…", () => accept(source)))),
    source.pending_purges?.map((one) => notice("warn", h("div", {}, `A purge of ${one.table || "every table"} is waiting: ${one.change}. `,
      one.rows !== undefined && `It will take ${rowCount(one.rows)} `, when(one.at), ". ", link("governance", "", "Review it")))),
    values("figures", [
      ["Taken off the source", saved > 0 && [bytes(saved), small("about, with indexes")]],
      ["Rows on the source", amount("source_rows", "source_bytes")],
      ["Rows archived", amount("archived_rows", "archive_bytes")],
      ["In the object store", sum("tiered_rows") > 0 && amount("tiered_rows", "tiered_bytes")],
      ["Could be reclaimed", reclaimable > 0 && [bytes(reclaimable), small("of the source's disk")]],
      ["Lag", duration(source.lag_seconds)],
      ["WAL held", bytes(source.wal_held_bytes)],
    ]),
    charts,
    tableList(source, visit));
}

/** The lag, in seconds, from which the mirror counts as behind. */
const longLag = 60;

/** @param {SourceStatus} source @returns {[verdict: string, tone: Tone, because: string]} */
function keepingUp({ running, error, removal_held: held, lag_seconds: lag, tables }) {
  /** @param {(one: TableStatus) => unknown} test */
  const named = (test) => (tables ?? []).filter(test).map((one) => one.table).join(", ");
  const stuck = named((one) => ["broken", "stalled"].includes(one.state));
  const behind = named((one) => one.falling_behind);
  const failed = named((one) => one.last_execution?.status === "failed");
  const syncing = named((one) => ["pending", "copying", "reconciling"].includes(one.state));
  if (!running || error) return ["not mirroring", tables?.length ? "bad" : "plain", ""];
  if (held) return ["removal has stopped", "bad", ""];
  if (stuck) return ["needs attention", "bad", `Not mirrored: ${stuck}.`];
  if (failed) return ["needs attention", "bad", `The last execution failed: ${failed}.`];
  if (behind) return ["falling behind", "warn", `Rows fall due faster than they leave: ${behind}.`];
  if (lag > longLag) return ["falling behind", "warn", `The mirror is ${duration(lag)} behind.`];
  if (syncing) return ["catching up", "busy", `Being copied or compared: ${syncing}.`];
  return ["keeping up", "good", ""];
}

/** What a table's archived rows would take on the source, going by their size in the archive. @param {TableStatus} one */
function movedBytes(one) {
  const inDatabase = one.live_rows + one.archived_rows;
  return inDatabase ? (one.archive_bytes / inDatabase) * (one.archived_rows + one.tiered_rows) : 0;
}

/** @param {SourceStatus} source */
function accept(source) {
  const warning = "Removal starts again, and pgstow takes both databases as they are now. Rows that a restored archive lost do not come back.";
  ask(`Accept ${source.source} as it is`, [h("p", {}, source.removal_held), h("p", {}, warning)], "Accept",
    () => send("POST", path`/sources/${source.source}/accept`).then(reload));
}

/** @param {SourceStatus} source @param {Visit} visit */
function tableList(source, visit) {
  const tables = source.tables ?? [];
  /** @param {keyof Sizes} rows @param {keyof Sizes} size @returns {(one: TableStatus) => Child} */
  const amount = (rows, size) => (one) => (sized(visit, source, one) ? [count(one[rows]), small(bytes(one[size]))] : small("hidden by row rules"));
  /** @type {Column<TableStatus>[]} */
  const tier = [["Object store", amount("tiered_rows", "tiered_bytes"), "number"]];
  return table(tables, visit.me.is_admin ? ["No table has a policy yet. ", link("tables", source.source, "Choose one"), "."] : "No table has a policy yet.", [
    ["Table", (one) => [link("archives", fullName(source.source, one.table), one.table), one.parents && small(`leaves with ${one.parents.join(", ")}`)]],
    ["State", (one) => [box("row", badge(one.state), one.hold && badge("legal hold", "warn"), one.paused && badge("paused"), one.falling_behind && badge("falling behind", "warn")),
      one.reason && small(one.reason), one.falling_behind && small(`limited by ${one.limited_by}`)], "wrap"],
    ["On the source", amount("source_rows", "source_bytes"), "number"],
    ["Archived", amount("archived_rows", "archive_bytes"), "number"],
    ...(tables.some((one) => one.tiered_rows > 0) ? tier : []),
    ["Last execution", ({ last_execution: last }) => last && [`${last.kind} ${last.status}`, small(when(last.finished_at ?? last.started_at))]],
    ["Next", (one) => when(one.next_execution)],
  ]);
}

/** @param {Cluster} cluster */
function nodes(cluster) {
  return card("Nodes",
    !cluster.leader && notice("bad", "There is no quorum. Nothing is removed, purged or changed until most nodes are back."),
    table(cluster.nodes, "No node is known.", [
      ["Node", (node) => node.name],
      ["Role", (node) => (node.name === cluster.leader ? "leader" : node.voter ? "voter" : "catching up")],
      ["State", (node) => (node.reachable ? badge("reachable", "good") : badge("unreachable", "bad"))],
      ["Sources", (node) => node.sources?.join(", "), "wrap"],
    ]));
}
