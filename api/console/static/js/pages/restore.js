import { get, path, send } from "../api.js";
import { box, fill, h } from "../dom.js";
import { shortName } from "../format.js";
import { ask, field, input, show } from "../forms.js";
import { button, empty, failure, go, pause } from "../ui.js";
import { details, unfinished } from "./executions.js";

/** @param {string} table @param {string} filter @param {Me} me */
export function restoreDialog(table, filter, me) {
  const title = `Restore rows of ${shortName(table)}`;
  if (!filter) return show(title, h("p", {}, "Add a filter first. The rows that match it go back to the source."));
  const keep = input("keep", { placeholder: "30d" });
  const into = input("into");
  const outcome = box("stack");

  /** @param {boolean} dry @returns {Promise<Execution>} */
  const start = (dry) => send("POST", "/executions", {
    table, kind: "restore", dry_run: dry, restore: { filter, keep: keep.value || undefined, into: into.value || undefined },
  });
  const rehearse = async () => {
    fill(outcome, empty("Counting…"));
    let run = await start(true);
    while (unfinished(run) && outcome.isConnected) {
      await pause(300);
      run = await get(path`/executions/${run.id}`);
    }
    fill(outcome, details(run));
  };

  ask(title, [
    h("p", {}, "Archived rows that match go back to the source with their children, all or nothing, and never over an existing row."),
    h("pre", {}, [...new URLSearchParams(filter)].map((pair) => pair.join("=")).join("\n")),
    field("Keep for", keep, "How long the policy leaves them alone."),
    me.is_admin && field("Into", into, "Optional: another table on the source to fill instead."),
    box("row", button("Dry run", () => rehearse().catch((error) => fill(outcome, failure(error))))),
    outcome,
  ], "Restore", () => start(false).then(() => go("#/executions")));
}
