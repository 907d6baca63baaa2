import { send } from "../api.js";
import { rehearse } from "../danger.js";
import { box, fill, h } from "../dom.js";
import { shortName } from "../format.js";
import { ask, checkbox, field, input, show } from "../forms.js";
import { button, empty, failure, go } from "../ui.js";
import { details } from "./executions.js";

/** @param {string} table @param {string} filter @param {Me} me */
export function restoreDialog(table, filter, me) {
  const title = `Restore rows of ${shortName(table)}`;
  if (!filter) return show(title, h("p", {}, "Add a filter first. The rows that match it go back to the source."));
  const keep = input("keep", { placeholder: "30d" });
  const into = input("into");
  const outcome = box("stack");

  const parents = checkbox("with_parents", "With parents", false, "Also bring back the archived rows that these reference.");
  const request = () => ({
    table, kind: "restore", restore: { filter, keep: keep.value || undefined, into: into.value || undefined, with_parents: parents.querySelector("input")?.checked },
  });
  const tryIt = async () => {
    fill(outcome, empty("Counting…"));
    fill(outcome, await rehearse(request()).then(details, failure));
  };

  ask(title, [
    h("p", {}, "Archived rows that match go back to the source with their children, all or nothing, and never over an existing row."),
    h("pre", {}, [...new URLSearchParams(filter)].map((pair) => pair.join("=")).join("\n")),
    field("Keep for", keep, "How long the policy leaves them alone."),
    me.is_admin && field("Into", into, "Optional: another table on the source to fill instead."),
    parents,
    box("row", button("Dry run", tryIt)),
    outcome,
  ], "Restore", () => send("POST", "/executions", request()).then(() => go("#/executions")));
}
