import { all, get, path, send } from "../api.js";
import { askByName, rehearse } from "../danger.js";
import { box, h, small } from "../dom.js";
import { count, fullName, moment, rowCount, shortName } from "../format.js";
import { ask, field, input, show, text } from "../forms.js";
import { badge, button, card, go, heading, link, notice, reload, table, values, when } from "../ui.js";

/** @type {Page} */
export async function governance({ me }) {
  /** @type {[Hold[], SourceStatus[], List<Execution> | false]} */
  const [holds, statuses, erasures] = await Promise.all([all("/holds"), all("/status"), me.is_admin && get("/executions?kind=erase&limit=50")]);
  const broken = statuses.flatMap((status) => status.holds ?? []).filter((hold) => hold.problem);
  return [
    heading("Holds and erasures", ["To hold or erase rows, filter them on the ", link("archives", "", "Archive"), " page."]),
    broken.map((hold) => notice("bad", `${hold.name} holds the whole of ${hold.table}: ${hold.problem}`)),
    statuses.flatMap((status) => (status.undone_erasures ?? []).map((one) =>
      notice("bad", `A restore of the archive has undone the erasure ${one.id} of ${status.source}.${one.table}, made ${moment(one.at)}. Run it again.`))),
    card("Legal holds on rows", holdList(holds, me)),
    card("Purges that wait for purge_delay", pendingList(statuses)),
    erasures && card("Erasures", erasureList(erasures.items.filter((one) => !one.dry_run))),
  ];
}

/** @param {string} filter */
const filterText = (filter) => [...new URLSearchParams(filter)].map((pair) => pair.join("=")).join("\n");

/** @param {string} url @param {object} [body] */
async function heldRows(url, body) {
  /** @type {List<HeldRows>} */
  const { items } = await send(body ? "POST" : "GET", url, body);
  return table(items, "It covers no row that you may count.", [
    ["Table", (one) => one.table], ["Live", (one) => count(one.live), "number"], ["Archived", (one) => count(one.archived), "number"],
  ]);
}

/** @param {Hold[]} holds @param {Me} me */
function holdList(holds, me) {
  /** @param {Hold} hold */
  const covered = (hold) => heldRows(path`/holds/${hold.name}/rows`);
  /** @param {Hold} hold */
  const lift = async (hold) => ask(`Lift ${hold.name}`, [h("p", {}, "These rows can then be purged, forgotten and erased again, once purge_delay has passed."), await covered(hold)],
    "Lift hold", () => send("DELETE", path`/holds/${hold.name}`).then(reload), "danger");
  return table(holds, "No rows are held.", [
    ["Hold", (one) => [one.name, small(one.reason)], "wrap"],
    ["Rows", (one) => [shortName(one.table), small(h("code", {}, one.filter ? filterText(one.filter) : one.where))], "wrap"],
    ["Placed", (one) => [when(one.placed_at), small(`by ${one.placed_by}`)]],
    ["State", (one) => (one.ends_at ? [badge("lifted", "warn"), small("ends ", when(one.ends_at))] : badge("active"))],
    ["", (one) => box("row",
      button("Count", async () => show(`What ${one.name} covers now`, await covered(one)), { "aria-label": `Count ${one.name}` }),
      me.is_admin && !one.ends_at && button("Lift", () => lift(one), { "aria-label": `Lift ${one.name}` })), "actions"],
  ]);
}

/** @param {SourceStatus[]} statuses */
function pendingList(statuses) {
  const pending = statuses.flatMap(({ source, pending_purges: purges = [] }) => purges.map((one) => ({ ...one, full: one.table && fullName(source, one.table) })));
  return table(pending, "No change is waiting.", [
    ["Table", (one) => (one.full ? link("policies", one.full, shortName(one.full)) : "all")],
    ["Change", (one) => [one.change, small(`by ${one.changed_by}; reverting it cancels the purge`)], "wrap"],
    ["Will take", (one) => (one.rows === undefined ? small("not counted") : rowCount(one.rows)), "number"],
    ["Takes effect", (one) => when(one.at)],
  ]);
}

/** @param {Execution[]} erasures */
function erasureList(erasures) {
  /** @param {Execution} one */
  const open = async (one) => show(`Certificate of erasure ${one.id}`, certificate(await get(path`/executions/${one.id}/certificate`)));
  return table(erasures, "Nothing has been erased.", [
    ["Table", (one) => shortName(fullName(one.source, one.table))],
    ["Status", (one) => [badge(one.status), one.error && small(one.error)], "wrap"],
    ["Rows", (one) => count(one.rows), "number"],
    ["Asked for", (one) => [when(one.started_at), small(`by ${one.requested_by}`)]],
    ["", (one) => one.certificate && box("row", button("Certificate", () => open(one), { "aria-label": `Certificate of erasure ${one.id}` })), "actions"],
  ]);
}

/** @param {Certificate} found */
function places({ erased, left }) {
  return [
    table(erased ?? [], "No history matches.", [
      ["Table", (one) => one.table], ["Place", (one) => one.place.replaceAll("_", " ")], ["Count", (one) => count(one.count), "number"],
    ]),
    left?.map((one) => notice("warn", `Left in ${one.table}: ${rowCount(one.rows)}, `, one.hold ? `held by ${one.hold}.` : "still live on the source.")),
  ];
}

/** @param {Certificate} found */
function certificate(found) {
  return [
    values("facts", [["Erasure", found.id], ["Table", `${found.source}.${found.table}`], ["By", found.requested_by], ["At", moment(found.at)],
      ["Read back", found.confirmed ? "nothing else matches" : "not confirmed"]]),
    places(found),
    h("h3", {}, "Beyond pgstow's reach"), h("ul", {}, found.beyond?.map((place) => h("li", {}, place))),
  ];
}

/** @param {string} table @param {string} filter */
export async function holdDialog(table, filter) {
  const title = `Hold rows of ${shortName(table)}`;
  if (!filter) return show(title, h("p", {}, "Add a filter first. The rows that match it, now or later, are held with their children."));
  ask(title, [
    h("p", {}, "Rows that match, now or later, may be archived, but are never purged, forgotten or erased. Only an admin can lift the hold."),
    h("pre", {}, filterText(filter)),
    await heldRows("/holds/preview", { table, filter }).catch((/** @type {Error} */ error) => small(error.message)),
    field("Name", input("name", { required: true, placeholder: "case-1234" })),
    field("Reason", input("reason", { required: true })),
  ], "Place hold", (data) => send("POST", "/holds", { table, filter, name: text(data, "name"), reason: text(data, "reason") }).then(() => go("#/governance")));
}

/** @param {string} table @param {string} filter */
export async function eraseDialog(table, filter) {
  const title = `Erase history of ${shortName(table)}`;
  if (!filter) return show(title, h("p", {}, "Add a filter first. The history that matches it is erased with its children."));
  const request = { table, kind: "erase", erase: { filter } };
  const trial = await rehearse(request);
  if (!trial.certificate) throw new Error(trial.error);
  askByName(title, table, [notice("bad", h("strong", {}, "This history will be gone for good.")), h("pre", {}, filterText(filter)), places(trial.certificate)],
    "Erase", () => send("POST", "/executions", request).then(() => go("#/executions")));
}
