import { box, h } from "../dom.js";
import { commaList } from "../format.js";
import { checkbox, field, input, select, text } from "../forms.js";

/** @typedef {[key: string, label: string, hint: string, example?: string]} TextKey */

/** @type {TextKey[]} */
const usual = [
  ["age_column", "Age column", "It dates a row."],
  ["archive_after", "Archive after", "Such as 90d. Empty: only mirror."],
  ["purge_after", "Purge after", "Such as 2y. Empty: keep for ever."],
  ["children", "Children", "Tables that leave with it, or: all."],
];

/** @type {TextKey[]} */
const further = [
  ["where", "Only where", "A SQL condition. Only an admin sets it."],
  ["tier_after", "Tier after", "Then rows move to the object store."],
  ["schedule", "Removal schedule", "Cron, in UTC.", "*/5 * * * *"],
  ["purge_schedule", "Purge schedule", "Cron, in UTC.", "0 2 * * *"],
  ["window", "Window", "Such as 22:00-06:00.", "always"],
  ["time_zone", "Time zone", "Of the window, and of a plain timestamp.", "the source's"],
  ["max_replica_lag", "Most standby lag", "Removal waits while a standby lags more.", "10s"],
  ["max_rows_per_second", "Most rows a second", "", "no limit"],
  ["batch_rows", "Rows in a batch", "", "adaptive"],
];

/** @type {[key: string, label: string, options: [string, string][]][]} */
const choices = [
  ["age_unit", "Unit of an integer age", [["", "not an integer"], ["s", "seconds"], ["ms", "milliseconds"], ["us", "microseconds"]]],
  ["purge_from", "Count the purge from", [["", "when it was archived"], ["age", "the age column"]]],
  ["on_source_delete", "When the application deletes", [["", "the archive keeps the row"], ["forget", "the archive forgets it"]]],
];

/** @type {TextKey[]} */
const switches = [
  ["paused", "Paused", "Mirror, but remove and purge nothing."],
  ["drop_partitions", "Drop whole partitions", "When all of one is due."],
  ["allow_delete_triggers", "Allow DELETE triggers", "They fire for each removed row."],
];

const numbers = ["max_rows_per_second", "batch_rows"];

/** @param {PolicyKeys} policy @param {AgeColumn[]} columns @param {Me} me */
export function policyFields(policy, columns, me) {
  /** @param {TextKey} description */
  const textField = ([key, label, hint, placeholder]) => field(label, input(key, {
    value: [policy[key] ?? ""].flat().join(", "),
    placeholder,
    type: numbers.includes(key) ? "number" : "text",
    list: key === "age_column" && "age-columns",
    readonly: key === "where" && !me.is_admin,
  }), hint);
  return [
    h("datalist", { id: "age-columns" }, columns.map((column) => h("option", { value: column.name }, column.type))),
    box("fields", usual.map(textField)),
    h("details", {}, h("summary", {}, "More settings"), box("fields",
      further.map(textField),
      choices.map(([key, label, options]) => field(label, select(key, options, String(policy[key] ?? "")))),
      switches.map(([key, label, hint]) => checkbox(key, label, policy[key] === true, hint)))),
  ];
}

/** @param {string} key @param {string} typed @returns {PolicyKeys[string]} */
function parse(key, typed) {
  if (typed === "") return undefined;
  if (switches.some(([name]) => name === key)) return true;
  if (key === "children" && typed.toLowerCase() !== "all") return commaList(typed);
  return numbers.includes(key) ? Number(typed) : typed;
}

/** The keys that differ from the saved policy, as a merge patch: null clears one. @param {FormData} data @param {PolicyKeys} [saved] */
export function policyKeys(data, saved = {}) {
  /** @type {PolicyKeys} */
  const keys = {};
  for (const [key] of [...usual, ...further, ...choices, ...switches]) {
    const value = parse(key, text(data, key).trim());
    if (JSON.stringify(value) !== JSON.stringify(saved[key])) keys[key] = value ?? null;
  }
  return keys;
}
