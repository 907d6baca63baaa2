import { get, withQuery } from "../api.js";
import { small } from "../dom.js";
import { moment } from "../format.js";
import { filterBar, input, select } from "../forms.js";
import { badge, card, heading, pager, table } from "../ui.js";

/** @type {Page} */
export async function audit({ query }) {
  /** @type {List<AuditEntry>} */
  const page = await get(withQuery("/audit?limit=50", Object.fromEntries(query)));
  /** @param {string} name @param {string} label */
  const filter = (name, label) => input(name, { value: query.get(name) ?? "", placeholder: label, "aria-label": label });
  const outcome = select("outcome", [["", "Any outcome"], "ok", "denied", "failed"], query.get("outcome"), { "aria-label": "Outcome" });
  return [
    heading("Audit log", "Every change, login, denial and read of the archive, newest first."),
    card("", filterBar(filter("actor", "User"), filter("action", "Action"), outcome),
      table(page.items, "No entry matches.", [
        ["When", (entry) => moment(entry.at)],
        ["Who", (entry) => [entry.actor, small(entry.address)]],
        ["Action", (entry) => entry.action],
        ["Outcome", (entry) => badge(entry.outcome)],
        ["On", (entry) => [entry.target, Object.entries(entry.detail ?? {}).map(([key, value]) => small(`${key}: ${value}`))], "wrap"],
      ]),
      pager(query, page.next_cursor)),
  ];
}
