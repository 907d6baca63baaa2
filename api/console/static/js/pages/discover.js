import { all, path } from "../api.js";
import { box, fill, small } from "../dom.js";
import { bytes, count, fullName } from "../format.js";
import { input, select } from "../forms.js";
import { badge, button, card, empty, failure, go, heading, link, table } from "../ui.js";
import { editSource } from "./sources.js";

const mostShown = 200;

/** @type {Page} */
export async function discover({ me, item }) {
  /** @type {Source[]} */
  const sources = await all("/sources");
  const source = item || sources[0]?.name;
  const chooser = select("source", sources.map((one) => one.name), source, { "aria-label": "Source", onchange: () => go(path`#/tables/${chooser.value}`) });
  return [
    heading("Tables", "What the source holds, largest first. Choose a table to see what a policy would do.",
      sources.length > 0 && chooser, me.is_admin && button("Add a source", () => editSource())),
    card("", source ? await found(source).catch(failure) : empty("There is no source yet. Add the database whose old rows you want to move.")),
  ];
}

/** @param {string} source */
async function found(source) {
  /** @type {[FoundTable[], SourceStatus[]]} */
  const [tables, statuses] = await Promise.all([all(path`/sources/${source}/tables`), all("/status")]);
  tables.sort((a, b) => b.bytes - a.bytes);
  const mirrored = statuses.find((status) => status.source === source)?.tables ?? [];
  /** @param {FoundTable} one */
  const action = (one) => {
    const status = mirrored.find((candidate) => candidate.table === one.table && candidate.state !== "detached");
    if (one.ignored && !status) return small("ignored");
    if (status?.parents) return small(`leaves with ${status.parents.join(", ")}`);
    return link("policies", fullName(source, one.table), status ? "Edit policy" : "New policy", status ? "button" : "button primary");
  };
  const list = box("stack");
  const search = input("search", { type: "search", placeholder: "Find a table", "aria-label": "Find a table", oninput: () => draw() });
  const draw = () => {
    const matches = tables.filter((one) => one.table.toLowerCase().includes(search.value.toLowerCase()));
    fill(list, table(matches.slice(0, mostShown), "No table here matches.", [
      ["Table", (one) => [one.table, one.description && small(one.description), Boolean(one.partitions?.length) && small(`${one.partitions?.length} partitions`)]],
      ["Rows, about", (one) => count(one.estimated_rows), "number"],
      ["Size", (one) => bytes(one.bytes), "number"],
      ["Key", (one) => one.key?.join(", ") || badge("none", "warn")],
      ["Likely age column", ({ age_columns: ages }) => ages?.[0] && box("row", ages[0].name, !ages[0].indexed && badge("no index", "warn"))],
      ["", (one) => box("row", action(one)), "actions"],
    ]), matches.length > mostShown && small(`These are the largest ${mostShown} of ${count(matches.length)}. Search to find the others.`));
  };
  draw();
  return [box("row", search), list];
}
