import { all, path } from "../api.js";
import { h, small } from "../dom.js";
import { card, table, when } from "../ui.js";

const notKeys = ["id", "source", "table", "version", "updated_by", "updated_at", "deleted"];

/** @param {unknown} value */
const spelled = (value) => (typeof value === "string" ? value : JSON.stringify(value));

/** @param {Policy | undefined} before @param {Policy} after */
function differences(before, after) {
  if (after.deleted) return "The policy was deleted.";
  const old = before && !before.deleted ? before : undefined;
  const keys = [...new Set([...Object.keys(old ?? {}), ...Object.keys(after)])].filter((key) => !notKeys.includes(key));
  return keys.filter((key) => spelled(old?.[key]) !== spelled(after[key])).map((key) => h("div", {}, h("code", {}, key), " ",
    old?.[key] !== undefined && [h("del", {}, spelled(old[key])), " "], after[key] !== undefined && h("ins", {}, spelled(after[key]))));
}

/** @param {string} id */
export async function versionsCard(id) {
  /** @type {Policy[]} */
  const newestFirst = await all(path`/policies/${id}/versions`);
  return card("Versions", table(newestFirst, "There is no version.", [
    ["Version", (one) => String(one.version)],
    ["Changed", (one) => [when(one.updated_at), small(`by ${one.updated_by}`)]],
    ["What changed", (one) => differences(newestFirst[newestFirst.indexOf(one) + 1], one), "wrap"],
  ]));
}
