import { box, h } from "../dom.js";
import { field, input, select } from "../forms.js";
import { entryList, picker } from "../pickers.js";
import { columnChoices } from "./policy-links.js";

/** Spells a column for SQL. @param {string} name */
const quoted = (name) => `"${name.replaceAll('"', '""')}"`;

/** @param {PolicyKeys} policy @param {TableKeys} found @param {boolean} admin */
export function overridesEditor(policy, { columns }, admin) {
  /** @param {Override} [override] @returns {Editor<Override>} */
  const edit = (override) => {
    const name = input("override_name", { value: override?.name, required: true });
    const where = input("override_where", { value: override?.where, required: true, readonly: !admin });
    const archive = input("override_archive_after", { value: override?.archive_after, placeholder: "the policy's" });
    const purge = input("override_purge_after", { value: override?.purge_after, placeholder: "the policy's" });
    const column = select("override_column", [["", "choose"], ...columns.map((one) => one.name)]);
    const value = input("override_value");
    const compose = () => column.value && (where.value = `${quoted(column.value)} = '${value.value.replaceAll("'", "''")}'`);
    for (const control of [column, value]) control.addEventListener("input", compose);
    return {
      element: box("fields", field("Name", name), !override && [field("Column", column), field("Equals", value)], field("Condition", where),
        field("Archive after", archive), field("Purge after", purge)),
      read: () => ({ name: name.value.trim(), where: where.value.trim(), archive_after: archive.value.trim() || undefined, purge_after: purge.value.trim() || undefined }),
    };
  };
  return entryList("Overrides", "override", policy.overrides ?? [], edit, "The first that matches gives a row its ages. Either may be never.", !admin);
}

/** @param {PolicyKeys} policy @param {TableKeys} found @returns {Editor<KeepLast | undefined>} */
export function keepLastEditor({ keep_last: saved }, found) {
  const rows = input("keep_last", { type: "number", min: 1, value: saved?.rows, placeholder: "none" });
  const per = picker("For each", columnChoices(found), saved?.per ?? [], "With no column, the table is one group.");
  const show = () => (per.element.hidden = rows.value === "");
  rows.addEventListener("input", show);
  show();
  return {
    element: h("div", { class: "stack" }, field("Newest rows that always stay", rows), per.element),
    read: () => (rows.value ? { rows: Number(rows.value), per: per.read().length ? per.read() : undefined } : undefined),
  };
}
