import { all, path, send } from "../api.js";
import { box, h, small } from "../dom.js";
import { shortName } from "../format.js";
import { ask } from "../forms.js";
import { badge, button, card, heading, link, reload, table, when } from "../ui.js";
import { runDialog } from "./executions.js";
import { policyEditor } from "./policy.js";

/** @type {Page} */
export async function policies(visit) {
  if (visit.item) return policyEditor(visit);
  /** @type {Policy[]} */
  const list = await all("/policies");
  return [
    heading("Policies", "When rows leave the source, and how long the archive keeps them.", link("tables", "", "New policy", "button primary")),
    card("", table(list, ["There is no policy yet. ", link("tables", "", "Choose a table"), " to write the first."], [
      ["Table", (policy) => [link("policies", policy.id, shortName(policy.id)), policy.children && small(`with ${childrenOf(policy)}`)]],
      ["Leaves the source", (policy) => (policy.archive_after ? [`after ${policy.archive_after}`, small(`by ${policy.age_column ?? (policy.age_expression ? "an expression" : "a condition")}`)] : never(policy))],
      ["Leaves the archive", (policy) => (policy.purge_after ? `after ${policy.purge_after}` : never(policy))],
      ["State", (policy) => box("row", policy.hold && badge("legal hold", "warn"), policy.paused && badge("paused"), !policy.hold && !policy.paused && badge("active"))],
      ["Changed", (policy) => [when(policy.updated_at), small(`by ${policy.updated_by}`)]],
      ["", (policy) => box("row", actions(policy, visit.me)), "actions"],
    ])),
  ];
}

/** @param {Policy} policy */
const childrenOf = ({ children }) => (Array.isArray(children) ? children.join(", ") : children === "owned" ? "the rows that it owns" : "all its children");

/** @param {Policy} policy */
const never = ({ overrides }) => (overrides ? "only by an override" : "never");

/** @param {Policy} policy @param {Me} me */
function actions(policy, me) {
  const name = shortName(policy.id);
  /** @param {PolicyKeys} keys */
  const change = (keys) => send("PATCH", path`/policies/${policy.id}`, keys).then(reload);
  /** @param {string} label @param {() => unknown} action */
  const act = (label, action) => button(label, action, { "aria-label": `${label} ${name}` });
  const place = () => ask(`Place a legal hold on ${name}`,
    h("p", {}, "Nothing is removed, purged or forgotten while it lasts. Only an admin can lift it."), "Place hold", () => change({ hold: true }));
  const lift = () => ask(`Lift the legal hold on ${name}`,
    h("p", {}, "Rows that fell due meanwhile are removed and purged at the next run."), "Lift hold", () => change({ hold: false }));
  return [
    act("Run", () => runDialog([policy.id])),
    act(policy.paused ? "Resume" : "Pause", () => change({ paused: !policy.paused })),
    policy.hold ? me.is_admin && act("Lift hold", lift) : act("Hold", place),
  ];
}
