import { all, path, request, send } from "../api.js";
import { box, fill, h, small } from "../dom.js";
import { bytes, count, shortName } from "../format.js";
import { ask, field, form, input, select, show, text } from "../forms.js";
import { badge, button, card, go, heading, link, live, table, when } from "../ui.js";

/** @type {Page} */
export async function exportsPage({ me, signal }) {
  /** @param {Export} one */
  const actions = (one) => {
    /** @param {string} label @param {() => unknown} action */
    const act = (label, action) => button(label, action, { "aria-label": `${label} export ${one.id}` });
    const remove = () => ask("Delete this export", h("p", {}, "Its file and its shares go. The archived rows stay."), "Delete",
      () => send("DELETE", path`/exports/${one.id}`).then(view.update));
    return box("row", one.status === "succeeded" && act("Download", () => download(one)),
      one.owner === me.username && [act("Share", () => shares(one)), act("Delete", remove)]);
  };
  const view = await live(signal, 2, async () => {
    /** @type {Export[]} */
    const list = await all("/exports");
    return table(list, ["There is no export yet. Open a table in the ", link("archives", "", "archive"), " to make one."], [
      ["Table", (one) => [shortName(one.table), small([...new URLSearchParams(one.filter)].map((pair) => pair.join("=")).join(", "))], "wrap"],
      ["File", (one) => [one.format, one.sha256 && h("small", { title: `SHA-256 ${one.sha256}` }, `SHA-256 ${one.sha256.slice(0, 8)}…`)]],
      ["Status", (one) => [badge(one.status), one.error && small(one.error)], "wrap"],
      ["Rows", (one) => [count(one.rows), small(bytes(one.length))], "number"],
      ["Owner", (one) => [one.owner, small(one.private ? "private" : "shareable")]],
      ["Expires", (one) => when(one.expires_at)],
      ["", actions, "actions"],
    ]);
  });
  return [heading("Exports", "Files that you made from the archive, and those shared with you."), card("", view.element)];
}

/** @param {string} table @param {string} filter */
export function exportDialog(table, filter) {
  ask(`Export ${shortName(table)}`, [
    h("p", {}, filter ? "Every row that matches your filters goes into one file." : "Every row that has left the source goes into one file.", " It is private until you share it."),
    field("Format", select("format", [["csv", "CSV"], ["ndjson", "NDJSON"], ["parquet", "Parquet"]])),
  ], "Export", (data) => send("POST", "/exports", { table, filter, format: text(data, "format") }).then(() => go("#/exports")));
}

/** A plain link could not carry the token. @param {Export} one */
async function download(one) {
  const file = URL.createObjectURL(await (await request("GET", path`/exports/${one.id}/download`)).blob());
  h("a", { href: file, download: `${shortName(one.table)}.${one.format}` }).click();
  setTimeout(() => URL.revokeObjectURL(file), 60_000);
}

/** @param {Export} one */
async function shares(one) {
  const url = path`/exports/${one.id}`;
  const list = box("stack");
  const draw = async () => {
    /** @type {Share[]} */
    const items = await all(`${url}/shares`);
    fill(list, table(items, "It is shared with nobody.", [
      ["Shared with", (share) => share.email],
      ["", (share) => box("row", button("Unshare", () => send("DELETE", url + path`/shares/${share.email}`).then(draw))), "actions"],
    ]));
  };
  await draw();
  const email = input("email", { type: "email", required: true });
  show("Share this export", form(field("Email", email, "Of a user whose address an admin has confirmed."), h("button", { class: "primary" }, "Share"), async () => {
    await send("PATCH", url, { private: false });
    await send("POST", `${url}/shares`, { email: email.value });
    email.value = "";
    await draw();
  }), list);
}
