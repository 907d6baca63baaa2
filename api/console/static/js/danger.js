import { get, path, send } from "./api.js";
import { h } from "./dom.js";
import { rowCount, splitName } from "./format.js";
import { ask, field, input, text } from "./forms.js";
import { notice, pause } from "./ui.js";

/** @param {Execution} execution */
export const unfinished = ({ status }) => status === "queued" || status === "running";

/** Runs an execution as a dry run, and waits for its counts. @param {object} request */
export async function rehearse(request) {
  /** @type {Execution} */
  let run = await send("POST", "/executions", { ...request, dry_run: true });
  while (unfinished(run)) {
    await pause(300);
    run = await get(path`/executions/${run.id}`);
  }
  return run;
}

/** Says what a purge would take. @param {Execution} purge */
export function goneForGood({ rows, children = {} }) {
  const others = Object.entries(children).filter(([, count]) => count > 0).map(([child, count]) => `${rowCount(count)} of ${child}`);
  return notice("bad", h("strong", {}, `${rowCount(rows)} will be gone for good`, others.length > 0 && `, with ${others.join(" and ")}`, "."),
    "The archive holds their only copy, and no restore brings them back.");
}

/**
 * Asks for a table's name before something that cannot be undone.
 * @param {string} title @param {string} full The table's full name. @param {Child} warning @param {string} verb @param {() => unknown} action
 */
export function askByName(title, full, warning, verb, action) {
  const { table } = splitName(full);
  ask(title, [warning, field(`Type ${table} to go on`, input("table_name", { required: true }))], verb, (data) => {
    if (text(data, "table_name").trim() !== table) throw new Error(`That is not the table's name. Type ${table}.`);
    return action();
  }, "danger");
}
