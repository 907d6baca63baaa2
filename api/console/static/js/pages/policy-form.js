import { box, h } from "../dom.js";
import { checkbox, field, input, select, text } from "../forms.js";
import { childrenEditor, referencesEditor, unlinkEditor } from "./policy-links.js";
import { keepLastEditor, overridesEditor } from "./policy-rows.js";

/** @typedef {[key: string, label: string, hint: string, example?: string]} TextKey */

/** @type {TextKey[]} */
const ages = [
  ["archive_after", "Archive after", "Such as 90d. Empty: only mirror."],
  ["purge_after", "Purge after", "Such as 2y. Empty: keep for ever."],
];

/** @type {TextKey[]} */
const sql = [
  ["where", "Only where", "A SQL condition. Only an admin sets it."],
  ["age_expression", "Age expression", "SQL for a row's time, in place of a column."],
];

/** @type {TextKey[]} */
const further = [
  ["tier_after", "Tier after", "Then rows move to the object store."],
  ["schedule", "Removal schedule", "Cron, in UTC.", "*/5 * * * *"],
  ["purge_schedule", "Purge schedule", "Cron, in UTC.", "0 2 * * *"],
  ["window", "Window", "Such as 22:00-06:00.", "always"],
  ["time_zone", "Time zone", "Of the window, and of a plain timestamp.", "the source's"],
  ["max_replica_lag", "Most standby lag", "Removal waits while a standby lags more.", "10s"],
  ["max_rows_per_second", "Most rows a second", "", "no limit"],
  ["batch_rows", "Rows in a batch", "", "adaptive"],
];

/** Each choice's empty value stands for its default. @type {[key: string, label: string, fallback: string, options: [string, string][]][]} */
const choices = [
  ["pace", "Pace", "balanced", [["", "balanced"], ["gentle", "gentle"], ["full", "full"]]],
  ["age_unit", "Unit of an integer age", "", [["", "not an integer"], ["s", "seconds"], ["ms", "milliseconds"], ["us", "microseconds"]]],
  ["purge_from", "Count the purge from", "archived_at", [["", "when it was archived"], ["age", "its age"]]],
  ["on_source_delete", "When the application deletes", "keep", [["", "the archive keeps the row"], ["forget", "the archive forgets it"]]],
];

/** @type {TextKey[]} */
const switches = [
  ["paused", "Paused", "Mirror, but remove and purge nothing."],
  ["drop_partitions", "Drop whole partitions", "When all of one is due."],
  ["allow_delete_triggers", "Allow DELETE triggers", "They fire for each removed row."],
  ["reclaim", "Give disk space back", "After a removal leaves much of the table empty."],
];

const numbers = ["max_rows_per_second", "batch_rows"];

/** @param {string} key @param {string} typed @returns {PolicyKeys[string]} */
function parse(key, typed) {
  if (typed === "") return undefined;
  if (switches.some(([name]) => name === key)) return true;
  return numbers.includes(key) ? Number(typed) : typed;
}

/**
 * A policy's fields. patch gives the keys that differ from the saved policy, as a merge patch: null clears one.
 * @param {PolicyKeys} policy @param {{source: string, tables: string[], ageColumns: AgeColumn[], found: TableKeys, admin: boolean}} context
 */
export function policyFields(policy, { source, tables, ageColumns, found, admin }) {
  /** @param {TextKey} description */
  const textField = ([key, label, hint, placeholder]) => field(label, input(key, {
    value: String(policy[key] ?? ""), placeholder, type: numbers.includes(key) ? "number" : "text", readonly: !admin && sql.some(([name]) => name === key),
  }), hint);
  /** @type {[string, string][]} */
  const dated = ageColumns.map(({ name, type }) => [name, `${name} (${type})`]);
  if (policy.age_column && !ageColumns.some(({ name }) => name === policy.age_column)) dated.push([policy.age_column, policy.age_column]);

  const references = referencesEditor(policy, source, tables, admin);
  const children = childrenEditor(policy, found, references.read);
  references.element.addEventListener("input", children.redraw);
  const editors = { references, children, unlink: unlinkEditor(policy, found), overrides: overridesEditor(policy, found, admin), keep_last: keepLastEditor(policy, found) };
  /** @param {string} title @param {string[]} keys @param {...Child} content */
  const section = (title, keys, ...content) => h("details", { open: keys.some((key) => policy[key]) }, h("summary", {}, title), box("stack", content));

  const fields = [
    box("fields", field("Age column", select("age_column", [...dated, ["", "none"]], policy.age_column ?? ""), "It dates a row."), ages.map(textField)),
    children.element,
    section("Which rows", ["where", "age_expression", "keep_last", "overrides"], box("fields", sql.map(textField)), editors.keep_last.element, editors.overrides.element),
    section("Other links", ["references", "unlink"], editors.unlink.element, references.element),
    section("More settings", [], box("fields",
      further.map(textField),
      choices.map(([key, label, , options]) => field(label, select(key, options, String(policy[key] ?? "")))),
      switches.map(([key, label, hint]) => checkbox(key, label, policy[key] === true, hint)))),
  ];
  /** @param {FormData} data @param {PolicyKeys} [saved] */
  const patch = (data, saved = {}) => {
    /** @type {[string, unknown][]} */
    const values = [["age_column"], ...ages, ...sql, ...further, ...choices, ...switches].map(([key = ""]) => [key, parse(key, text(data, key).trim())]);
    for (const [key, editor] of Object.entries(editors)) values.push([key, editor.read()]);
    /** @param {string} key @param {unknown} value */
    const spelled = (key, value) => (choices.some(([name, , fallback]) => name === key && value === fallback) ? undefined : JSON.stringify(value)?.replace(/^\[\]$/, "") || undefined);
    return Object.fromEntries(values.filter(([key, value]) => spelled(key, value) !== spelled(key, saved[key])).map(([key, value]) => [key, spelled(key, value) ? value : null]));
  };
  return { fields, patch };
}
