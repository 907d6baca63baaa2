import { all, ApiError, get, path, request, send, withQuery } from "../api.js";
import { ageChart } from "../charts.js";
import { askByName, goneForGood } from "../danger.js";
import { box, fill, h, small } from "../dom.js";
import { count, rowCount, shortName, splitName } from "../format.js";
import { ask, form } from "../forms.js";
import { badge, button, card, empty, failure, findings, go, heading, notice, toast, values } from "../ui.js";
import { policyFields } from "./policy-form.js";
import { keysOf } from "./policy-links.js";
import { versionsCard } from "./policy-versions.js";

/** The saved policy and its entity tag, if there is one. @param {string} id */
async function read(id) {
  try {
    const response = await request("GET", path`/policies/${id}`);
    /** @type {Policy} */
    const policy = await response.json();
    return { policy, etag: response.headers.get("ETag") ?? "" };
  } catch (error) {
    if (error instanceof ApiError && error.problem.status === 404) return undefined;
    throw error;
  }
}

/** Saving is offered only for values that have been previewed. @type {Page} */
export async function policyEditor({ item: id, me }) {
  const { source, table } = splitName(id);
  /** @type {[Awaited<ReturnType<typeof read>>, FoundTable[], TableKeys]} */
  const [saved, tables, found] = await Promise.all([read(id), all(path`/sources/${source}/tables`).catch(() => []), keysOf(source, table)]);
  const columns = tables.find((one) => one.table === table)?.age_columns ?? [];
  const initial = saved?.policy ?? { age_column: columns[0]?.name, age_unit: columns[0]?.age_unit, children: found.keys.length ? "owned" : undefined };
  const { fields, patch } = policyFields(initial, { source, tables: tables.map((one) => one.table), ageColumns: columns, found, admin: me.is_admin });
  const ages = box("stack");
  const outcome = box("stack", empty("Preview counts what would leave, and changes nothing."));
  const keys = () => patch(new FormData(editor), saved?.policy);
  /** @type {Preview | undefined} */
  let previewed;

  const store = async () => {
    if (saved) await send("PATCH", path`/policies/${id}`, keys(), { "If-Match": saved.etag });
    else await send("POST", "/policies", { ...keys(), source, table });
    toast(`The policy of ${shortName(id)} is saved.`);
    go("#/policies");
  };
  const save = button("Save", () => {
    const warning = previewed && purgeWarning(previewed, keys());
    return warning ? askByName(`Let history of ${shortName(id)} be deleted`, id, warning, "Save and purge", store) : store();
  }, { disabled: true, class: "primary" });

  const editor = form(fields, [small("Preview first, then save."), h("button", {}, "Preview"), save], async (data) => {
    const tried = keys();
    fill(outcome, empty("Counting…"));
    /** @type {Preview} */
    const preview = await send("POST", path`/policies/${id}/preview`, tried).finally(() => fill(outcome, empty("These values have no preview.")));
    fill(outcome, previewResult((previewed = preview)));
    save.disabled = preview.status === "failed" || JSON.stringify(tried) !== JSON.stringify(keys());
    await drawAges(ages, id, data, preview.cutoff);
  });
  editor.addEventListener("input", () => (save.disabled = true));
  void drawAges(ages, id, new FormData(editor));

  return [
    heading(shortName(id), saved ? `Version ${saved.policy.version} of its policy, by ${saved.policy.updated_by}.` : "A new policy. Nothing changes until you save it.",
      saved && button("Delete policy", () => remove(id))),
    box("columns", card("Policy", editor), box("stack", card("Rows by age", ages), card("What would leave now", outcome))),
    saved && await versionsCard(id),
  ];
}

/** Warns if a change deletes history, now or later. @param {Preview} preview @param {Record<string, unknown>} changed */
function purgeWarning({ purge }, changed) {
  const purges = purge && (purge.rows > 0 || ["purge_after", "purge_from", "overrides"].some((key) => key in changed));
  const forgets = changed.on_source_delete === "forget";
  return (purges || forgets) && [
    purges && (purge.rows > 0 ? goneForGood(purge) : notice("warn", "No history is due yet. From now on, rows past the purge age are deleted for good, on schedule.")),
    forgets && notice("warn", "From now on, a row that the application deletes leaves the archive too."),
    small("With purge_delay set, the change takes effect only after that long."),
  ];
}

/** @param {string} id */
function remove(id) {
  ask(`Delete the policy of ${shortName(id)}`, h("p", {}, "The table is no longer mirrored, and no more rows leave it. Archived rows stay."), "Delete",
    () => send("DELETE", path`/policies/${id}`).then(() => go("#/policies")));
}

/** @param {HTMLElement} target @param {string} id @param {FormData} data @param {string | null} [cutoff] */
async function drawAges(target, id, data, cutoff) {
  const { source, table } = splitName(id);
  const [column, unit] = ["age_column", "age_unit"].map((name) => String(data.get(name) ?? ""));
  if (!column) return fill(target, empty("Name an age column to see how old the rows are."));
  try {
    /** @type {Histogram} */
    const ages = await get(withQuery(path`/sources/${source}/tables/${table}/ages`, { column, age_unit: unit }));
    fill(target, ages.buckets?.length ? ageChart(ages, cutoff) : empty("The table has no dated rows."),
      ages.sampled_percent < 100 && small(`Estimated from ${ages.sampled_percent.toPrecision(2)}% of the table.`),
      ages.undated > 0 && small(`Not shown, because their age is NULL or infinite: ${rowCount(ages.undated)}.`));
  } catch (error) {
    fill(target, failure(error));
  }
}

/** @param {Preview} preview */
function previewResult(preview) {
  return [
    preview.error && notice("bad", preview.error),
    values("figures", [
      ["Leave the source", count(preview.rows)],
      ["Due, but held back", count(preview.blocked)],
      ["Purged from the archive", preview.purge && count(preview.purge.rows)],
    ]),
    preview.purge && preview.purge.rows > 0 && goneForGood(preview.purge),
    preview.overrides && values("facts", Object.entries(preview.overrides).map(([name, rows]) => [`Under ${name}`, rowCount(rows)])),
    preview.family?.children && h("ul", { class: "tree", "aria-label": "Tables that reference it" }, familyTree(preview.family)),
    preview.notes?.map((note) => notice("plain", note)),
    findings(preview.findings),
  ];
}

/** @param {FamilyNode} node @returns {HTMLElement} */
function familyTree(node) {
  const fate = node.outside ? badge(`holds back ${rowCount(node.blocks ?? 0)}`, node.blocks ? "warn" : "plain") :
    badge(`${rowCount(node.rows)} ${node.unlinked ? "to unlink" : "to leave"}`, node.unlinked ? "busy" : "good");
  return h("li", {}, box("row", h("strong", {}, node.table), fate),
    node.via && small(`through ${node.via}`, Boolean(node.blocks) && `. To let them go: ${node.fix}`),
    node.children && h("ul", {}, node.children.map(familyTree)));
}
