import { get, path } from "../api.js";
import { box, fill, h } from "../dom.js";
import { field, input, select } from "../forms.js";
import { entryList, picker } from "../pickers.js";

/** @param {string} source @param {string} table @returns {Promise<TableKeys>} */
export const keysOf = (source, table) => get(path`/sources/${source}/tables/${table}/keys`).catch(() => ({ columns: [], keys: [] }));

/** @param {TableKeys} found */
export const columnChoices = (found) => found.columns.map(({ name, type }) => ({ value: name, note: type }));

/**
 * A word such as all, or else a list picked from some keys.
 * @param {string} name @param {string} label @param {[string, string][]} words @param {Choice[]} offered @param {string | string[] | undefined} value
 * @returns {Editor<string | string[] | undefined>}
 */
function wordOrList(name, label, words, offered, value) {
  const list = picker(`${label} to choose`, offered, Array.isArray(value) ? value : []);
  const mode = select(name, [["", "none"], ...words, ["chosen", "chosen below"]], Array.isArray(value) ? "chosen" : value);
  const show = () => (list.element.hidden = mode.value !== "chosen");
  mode.addEventListener("change", show);
  show();
  return {
    element: box("stack", field(label, mode), list.element),
    read: () => (mode.value === "chosen" ? (list.read().length ? list.read() : undefined) : mode.value || undefined),
  };
}

/** A table that has a single key is offered by its name. @param {ForeignKey[]} keys @param {ForeignKey[]} among */
function keyChoices(keys, among) {
  return keys.map((key) => ({
    value: among.filter((other) => other.table === key.table).length === 1 ? key.table : key.name,
    note: `${key.columns.join(", ")} → ${key.parent}${key.on_delete ? `, on delete ${key.on_delete}` : ""}`,
  }));
}

/** @param {PolicyKeys} policy @param {TableKeys} found @param {() => Reference[]} references */
export function childrenEditor(policy, { keys }, references) {
  const element = box("stack");
  /** @param {string | string[] | undefined} value */
  const draw = (value) => {
    const declared = references().map((link) => ({ value: link.table, note: `${link.columns.join(", ")}, a declared link` }));
    const editor = wordOrList("children", "Children", [["owned", "owned: every row that belongs to it"], ["all", "all: also rows that merely point at it"]],
      [...keyChoices(keys, keys), ...declared.filter((link) => !keys.some((key) => key.table === link.value))], value);
    fill(element, editor.element);
    return editor;
  };
  let current = draw(policy.children);
  return { element, read: () => current.read(), redraw: () => (current = draw(current.read())) };
}

/** @param {PolicyKeys} policy @param {TableKeys} found */
export function unlinkEditor(policy, { keys }) {
  const clearing = keys.filter((key) => key.on_delete?.startsWith("set "));
  return wordOrList("unlink", "Pointers that may be cleared", [["all", "all SET NULL and SET DEFAULT keys"]], keyChoices(clearing, keys), policy.unlink);
}

/** @param {PolicyKeys} policy @param {string} source @param {string[]} tables @param {boolean} admin */
export function referencesEditor(policy, source, tables, admin) {
  /** @param {Reference} [link] @returns {Editor<Reference>} */
  const edit = (link) => {
    const table = select("link_table", [...new Set([...(link ? [link.table] : []), ...tables])], link?.table, { disabled: !admin });
    const where = input("link_where", { value: link?.where, placeholder: "owner_type = 'Build'", readonly: !admin });
    const place = h("div");
    let columns = picker("Columns that point", [], link?.columns ?? []);
    /** @param {string[]} chosen */
    const offer = async (chosen) => {
      columns = picker("Columns that point", columnChoices(await keysOf(source, table.value)), chosen);
      fill(place, columns.element);
    };
    table.addEventListener("change", () => offer([]));
    void offer(link?.columns ?? []);
    return {
      element: box("stack", box("fields", field("Table", table), field("Only where", where)), place),
      read: () => ({ ...link, table: table.value, columns: columns.read(), where: where.value.trim() || undefined }),
    };
  };
  return entryList("Links without a foreign key", "link", policy.references ?? [], edit, "Each holds a row back, or leaves with it if it is among the children.", !admin);
}
