import { get, path, send, withQuery } from "../api.js";
import { askByName, goneForGood, rehearse, unfinished } from "../danger.js";
import { box, h, small } from "../dom.js";
import { bytes, count, duration, fullName, moment, rowCount, shortName } from "../format.js";
import { ask, checkbox, field, filterBar, select, show, text } from "../forms.js";
import { badge, button, card, go, heading, live, notice, pager, table, values, when } from "../ui.js";

/** @type {[string, string][]} */
const kinds = [
  ["archive", "archive: remove due rows from the source"],
  ["verify", "verify: compare the mirror with the source"],
  ["purge", "purge: delete expired history for good"],
  ["tier", "tier: move old history to the object store"],
  ["reclaim", "reclaim: give the table's free space back to the disk"],
];
const statuses = ["queued", "running", "succeeded", "failed", "cancelled", "held"];

/** @type {Page} */
export async function executions({ tables, query, signal }) {
  const managed = tables.filter((right) => right.manage).map((right) => right.table);
  /** @param {Execution} one */
  const cancel = (one) => send("PATCH", path`/executions/${one.id}`, { status: "cancelled" }).then(view.update);
  const view = await live(signal, 10, async () => {
    /** @type {List<Execution>} */
    const page = await get(withQuery("/executions?limit=25", Object.fromEntries(query)));
    return [
      table(page.items, "No execution matches. They run on each policy's schedule, or when you start one.", [
        ["Table", (one) => shortName(fullName(one.source, one.table))],
        ["Kind", (one) => [one.kind, one.dry_run && " (dry run)"]],
        ["Status", (one) => [box("row", badge(one.status), one.status === "running" && progress(one)), one.error && small(one.error)], "wrap"],
        ["Rows", (one) => [count(one.rows), aside(one)], "number"],
        ["Started", (one) => [when(one.started_at), small(one.requested_by)]],
        ["Took", took, "number"],
        ["", (one) => box("row",
          unfinished(one) && button("Cancel", () => cancel(one), { "aria-label": `Cancel execution ${one.id}` }),
          button("Details", () => show(`Execution ${one.id}`, details(one)), { "aria-label": `Details of execution ${one.id}` })), "actions"],
      ]),
      pager(query, page.next_cursor),
    ];
  });
  /** @param {string} name @param {string[]} options */
  const filter = (name, options) => select(name, [["", `Any ${name}`], ...options], query.get(name), { "aria-label": name });
  return [
    heading("Executions", "Each run of a policy, newest first.", managed.length > 0 && button("Run now", () => runDialog(managed), { class: "primary" })),
    card("", filterBar(filter("table", managed), filter("kind", [...kinds.map(([kind]) => kind), "restore", "erase"]), filter("status", statuses)), view.element),
  ];
}

/** @param {Execution} one */
const progress = (one) => h("progress", { "aria-label": "Progress", max: one.total, value: one.total ? Math.min(one.rows, one.total) : undefined });

/** @param {Execution} one */
const took = (one) => one.started_at && one.finished_at && duration((Date.parse(one.finished_at) - Date.parse(one.started_at)) / 1000);

/** @param {Execution} one */
function aside({ blocked, repaired, differences = 0 }) {
  const others = Object.entries({ blocked, repaired, different: differences }).filter(([, rows]) => rows > 0);
  return others.map(([word, rows]) => small(`${count(rows)} ${word}`));
}

/** @param {Record<string, number>} [byName] */
const counts = (byName = {}) => Object.entries(byName).map(([name, rows]) => `${name}: ${rowCount(rows)}`).join("\n");

/** @param {Execution} one */
export function details(one) {
  return [
    one.error && notice(one.status === "failed" ? "bad" : "warn", one.error),
    values("facts", [
      ["Table", shortName(fullName(one.source, one.table))],
      ["Status", badge(one.status)],
      [one.dry_run ? "Rows, if run" : "Rows", [count(one.rows), aside(one)]],
      ["Children", counts(one.children)],
      ["By override", counts(one.overrides)],
      ["Pointers", counts(one.unlinked)],
      ["Space", one.bytes ? bytes(one.bytes) : ""],
      ["Slowed most by", one.limited_by],
      ["Cutoff", moment(one.cutoff)],
      ["Started", moment(one.started_at)],
      ["Took", took(one)],
      ["Notes", [...(one.notes ?? []), ...(one.note ? [one.note] : [])].join("\n")],
    ]),
  ];
}

/** @param {string[]} tables Full names. */
export function runDialog(tables) {
  ask("Run now", [
    field("Table", select("table", tables.map((name) => [name, shortName(name)]))),
    field("Kind", select("kind", kinds)),
    checkbox("dry_run", "Dry run", false, "Count, and change nothing."),
    checkbox("repair", "Repair", false, "For verify: repair the differences that it finds."),
  ], "Run", async (data) => {
    const request = { table: text(data, "table"), kind: text(data, "kind"), dry_run: data.has("dry_run"), repair: data.has("repair") };
    const start = () => send("POST", "/executions", request).then(() => go("#/executions"));
    if (request.kind !== "purge" || request.dry_run) return start();
    const trial = await rehearse(request);
    if (trial.error) throw new Error(trial.error);
    return askByName(`Purge ${shortName(request.table)}`, request.table, goneForGood(trial), "Purge", start);
  });
}
