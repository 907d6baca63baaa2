import { all, path, request } from "../api.js";
import { box, h, small } from "../dom.js";
import { count, fullName, rowCount, shortName } from "../format.js";
import { form, input, select, show, text } from "../forms.js";
import { badge, button, card, failure, go, heading, link, notice, pager, table, values } from "../ui.js";
import { exportDialog } from "./exports.js";
import { eraseDialog, holdDialog } from "./governance.js";
import { restoreDialog } from "./restore.js";

const parameters = ["order", "select", "limit", "cursor"];
const addedColumns = ["_stow_state", "_stow_archived_at"];

/** @param {Archive} archive */
const ownColumns = (archive) => archive.columns.map((column) => column.name).filter((name) => !addedColumns.includes(name));

/** @type {[string, string][]} */
const operators = [["eq", "="], ["neq", "≠"], ["gt", ">"], ["gte", "≥"], ["lt", "<"], ["lte", "≤"], ["like", "like"], ["in", "in"], ["is", "is"]];

/** @type {Page} */
export async function archives(visit) {
  /** @type {Archive[]} */
  const list = await all("/archives");
  const chosen = list.find((one) => one.table === visit.item);
  if (chosen) return browser(chosen, visit);
  /** @type {SourceStatus[]} */
  const statuses = await all("/status").catch(() => []);
  const sizes = new Map(statuses.flatMap(({ source, tables }) => (tables ?? []).map((one) => [fullName(source, one.table), one])));
  /** @param {Archive} one */
  const archived = (one) => {
    const size = sizes.get(one.table);
    return size && !one.limited && count(size.archived_rows + size.tiered_rows);
  };
  return [
    heading("Archive", "Rows that have left their source."),
    visit.item && notice("warn", `${visit.item} is not mirrored yet, or your roles do not include it.`),
    card("", table(list, "No archived table is open to you. A table appears here once it has a policy and your roles include it.", [
      ["Table", (one) => box("row", link("archives", one.table, shortName(one.table)), one.limited && badge("some rows"))],
      ["Rows archived", archived, "number"],
      ["Columns", (one) => ownColumns(one).join(", "), "value"],
      ["View in SQL", (one) => h("code", {}, one.view)],
    ])),
  ];
}

/** Spells a column for a query. @param {string} name */
const spell = (name) => (/^[a-z_][a-z0-9_]*$/.test(name) && !parameters.includes(name) ? name : `"${name.replaceAll('"', '""')}"`);

/** The page's address holds the API's own query, so that a view can be bookmarked. @param {Archive} archive @param {Visit} visit */
async function browser(archive, { me, tables, query }) {
  const filters = [...query].filter(([name]) => !parameters.includes(name));
  const filter = String(new URLSearchParams(filters));
  /** @param {string[][]} pairs @param {string | null} [order] */
  const open = (pairs, order = query.get("order")) => go(`${path`#/archives/${archive.table}`}?${new URLSearchParams(order ? [...pairs, ["order", order]] : pairs)}`);
  const columns = [...ownColumns(archive), ...addedColumns];

  const adder = form(box("row",
    select("column", columns, null, { "aria-label": "Column" }),
    select("operator", operators, null, { "aria-label": "Comparison" }),
    input("value", { "aria-label": "Value", placeholder: "value" }),
    h("button", {}, "Add filter"),
    small("like takes * for any text; in takes a,b,c; is takes null, true or false.")), null, (data) => {
    const [operator, value] = [text(data, "operator"), text(data, "value")];
    open([...filters, [spell(text(data, "column")), operator === "in" ? `in.(${value})` : `${operator}.${value}`]]);
  });
  const chips = filters.map((pair) => button(`${pair.join("=")} ×`, () => open(filters.filter((other) => other !== pair)), { "aria-label": `Remove filter ${pair.join("=")}` }));

  /** @param {string} name */
  const sorter = (name) => {
    const [up, down] = [`${spell(name)}.asc`, `${spell(name)}.desc`];
    const arrow = { [up]: " ↑", [down]: " ↓" }[query.get("order") ?? ""] ?? "";
    const type = archive.columns.find((column) => column.name === name)?.type;
    return [button(name + arrow, () => open(filters, query.get("order") === up ? down : up), { title: `Sort by ${name}` }), small(type)];
  };
  const manages = tables.some((right) => right.table === archive.table && right.manage);
  return [
    heading(shortName(archive.table), "Rows that have left the source. Filter on _stow_state to see live ones.",
      button("Export", () => exportDialog(archive.table, filter)),
      manages && button("Restore", () => restoreDialog(archive.table, filter, me)),
      manages && button("Hold", () => holdDialog(archive.table, filter)),
      me.is_admin && button("Erase", () => eraseDialog(archive.table, filter), { class: "caution" })),
    archive.limited && notice("plain", "Your roles show only some of this table's rows."),
    card("", adder, chips.length > 0 && box("row", chips), await rows(archive, columns, query, sorter).catch(failure)),
  ];
}

/** @param {Archive} archive @param {string[]} columns @param {URLSearchParams} query @param {(name: string) => Child} sorter */
async function rows(archive, columns, query, sorter) {
  const url = `${path`/archives/${archive.table}`}?${new URLSearchParams(query.has("limit") ? query : [...query, ["limit", "25"]])}`;
  const page = parseExactly(await (await request("GET", url)).text());
  const total = h("small");
  void matching(archive, query).then((rows) => (total.textContent = `${rowCount(rows)} ${rows === 1 ? "matches" : "match"}.`), () => {}); // A count that takes too long is left out.
  /** @type {Column<Row>[]} */
  const cells = columns.map((name) => [name, (row) => cell(row[name], 200), "value"]);
  /** @param {Row} row */
  const whole = (row) => show("One row", values("facts", columns.map((name) => [name, [cell(row[name], Infinity)]])), related(archive, row));
  return [
    table(page.items, query.size ? "No row matches." : "No row has left this table yet.", [...cells, ["", (row) => box("row", button("Open", () => whole(row))), "actions"]], sorter),
    box("row spread", total, pager(query, page.next_cursor)),
  ];
}

/** @param {Archive} archive @param {URLSearchParams} query */
async function matching(archive, query) {
  const filters = new URLSearchParams([...[...query].filter(([name]) => !parameters.includes(name)), ["limit", "1"]]);
  const reply = await request("GET", `${path`/archives/${archive.table}`}?${filters}`, undefined, { Prefer: "count=exact" });
  return Number(reply.headers.get("Content-Range")?.split("/")[1]);
}

/** Links to a row's parents and children, live ones included. @param {Archive} archive @param {Row} row */
function related(archive, row) {
  const links = archive.links.filter((one) => one.columns.every((name) => row[name] !== null)).map((one) => {
    const filters = one.other_columns.map((name, i) => [spell(name), `eq.${cell(row[one.columns[i] ?? ""], Infinity)}`]);
    const query = new URLSearchParams([...filters, ["_stow_state", "in.(live,archived,deleted)"]]);
    const close = () => document.querySelector("dialog")?.close();
    return h("a", { class: "button", href: `${path`#/archives/${one.table}`}?${query}`, onclick: close }, `${one.role === "parent" ? "Its parent in" : "Its rows in"} ${shortName(one.table)}`);
  });
  return links.length > 0 && box("row", links);
}

/**
 * JSON.parse would round large numbers, so each becomes a string led by NUL, which PostgreSQL text cannot hold.
 * @param {string} json @returns {List<Row>}
 */
function parseExactly(json) {
  return JSON.parse(json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g, (token) => (token.startsWith('"') ? token : `"\\u0000${token}"`)));
}

/** @param {unknown} value @param {number} longest */
function cell(value, longest) {
  if (value === null || value === undefined) return h("i", { class: "muted" }, "NULL");
  const full = typeof value === "string" ? value.replace(/^\0/, "") : JSON.stringify(value).replace(/"\\u0000([^"]*)"/g, "$1");
  return full.length > longest ? `${full.slice(0, longest)}…` : full;
}
