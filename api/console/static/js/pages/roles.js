import { all, path, send } from "../api.js";
import { box, h, small } from "../dom.js";
import { shortName } from "../format.js";
import { ask, checkbox, field, input, select, text } from "../forms.js";
import { picker } from "../pickers.js";
import { badge, button, card, heading, reload, table } from "../ui.js";
import { grantChoices } from "./grants.js";

/** @type {Page} */
export async function roles({ tables }) {
  /** @type {[Role[], NamedRule[], Choice[]]} */
  const [list, named, grants] = await Promise.all([all("/roles"), all("/rules"), grantChoices(tables)]);
  const offered = { tables: tables.map((right) => right.table), grants, rules: named.map((rule) => ({ value: rule.name, note: rule.description })) };
  return [
    heading("Roles", "Named sets of grants, which row rules can narrow.", button("Add a role", () => edit(offered), { class: "primary" })),
    card("", table(list, "There is no named role. To let someone read a whole table, give them the table's name as a role.", [
      ["Role", (role) => [box("row", role.name, !role.is_active && badge("inactive")), small(role.description)]],
      ["Grants", (role) => role.grants?.join(", "), "wrap"],
      ["Row rules", (role) => [role.rules?.map((rule) => h("div", {}, describe(rule))), role.rule_names?.join(", ")], "wrap"],
      ["", (role) => box("row",
        button("Edit", () => edit(offered, role), { "aria-label": `Edit ${role.name}` }),
        button("Delete", () => remove(role), { "aria-label": `Delete ${role.name}` })), "actions"],
    ])),
  ];
}

/** @param {Rule} rule */
const describe = (rule) => [`${rule.action} ${shortName(rule.table)} where `, h("code", {}, `${rule.field} ${rule.op.replace("_", " ")} ${rule.value}`)];

/** @param {string[]} tables @param {Rule} [rule] */
function ruleFields(tables, rule) {
  const element = box("row",
    select("action", ["allow", "block", "alert"], rule?.action, { "aria-label": "Action" }),
    select("table", [...new Set(rule ? [rule.table, ...tables] : tables)].map((name) => [name, shortName(name)]), rule?.table, { "aria-label": "Table" }),
    input("field", { required: true, size: 9, value: rule?.field, placeholder: "column", "aria-label": "Column" }),
    select("op", ["equals", ["not_equals", "not equals"], "contains"], rule?.op, { "aria-label": "Comparison" }),
    input("value", { size: 7, value: rule?.value, placeholder: "value", "aria-label": "Value" }),
    button("×", () => element.remove(), { "aria-label": "Remove this rule" }));
  return element;
}

/** @param {FormData} data */
function readRules(data) {
  const keys = ["table", "field", "op", "value", "action"];
  return data.getAll("field").map((_, i) => Object.fromEntries(keys.map((key) => [key, data.getAll(key)[i]])));
}

/** @param {{tables: string[], grants: Choice[], rules: Choice[]}} offered @param {Role} [role] */
function edit({ tables, ...offered }, role) {
  const grants = picker("Grants", offered.grants, role?.grants ?? []);
  const named = picker("Named rules", offered.rules, role?.rule_names ?? []);
  const rules = box("stack", role?.rules?.map((rule) => ruleFields(tables, rule)));
  ask(role ? `Edit ${role.name}` : "Add a role", [
    field("Name", input("name", { required: true, value: role?.name, readonly: Boolean(role) })),
    field("Description", input("description", { value: role?.description })),
    checkbox("is_active", "Active", role?.is_active ?? true),
    grants.element,
    offered.rules.length > 0 && named.element,
    rules,
    box("row", button("Add a row rule", () => rules.append(ruleFields(tables))), small("allow narrows the role; block always wins; alert serves the row and tells.")),
  ], "Save", (data) => {
    const body = {
      name: text(data, "name"), description: text(data, "description"), is_active: data.has("is_active"), grants: grants.read(), rules: readRules(data), rule_names: named.read(),
    };
    return (role ? send("PATCH", path`/roles/${role.name}`, body) : send("POST", "/roles", body)).then(reload);
  });
}

/** @param {Role} role */
function remove(role) {
  ask(`Delete ${role.name}`, h("p", {}, "Its grants and its row rules stop applying to everyone who has it."), "Delete",
    () => send("DELETE", path`/roles/${role.name}`).then(reload));
}
