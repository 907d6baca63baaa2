import { all, path, send, signIn } from "../api.js";
import { box, fill, h, small } from "../dom.js";
import { moment } from "../format.js";
import { ask, field, form, input, show, submit, text } from "../forms.js";
import { button, card, heading, reload, table, toast, values, when } from "../ui.js";

/** @type {Page} */
export async function account({ me }) {
  const password = form([
    field("Current password", input("current_password", { required: true, type: "password", autocomplete: "current-password" })),
    field("New password", input("new_password", { required: true, type: "password", autocomplete: "new-password" })),
  ], submit("Change password"), async (data) => {
    await send("POST", "/me/password", Object.fromEntries(data));
    await signIn(me.username, text(data, "new_password")); // The change has ended every login.
    toast("Your password is changed.");
  });
  return [
    heading("Account", ""),
    box("columns",
      card("You", values("facts", [["Username", me.username], ["Email", me.email], ["Roles", me.roles?.join(", ") || "none"]])),
      card("Password", password)),
    await tokens(),
    await devices(),
  ];
}

async function tokens() {
  const list = box("stack");
  const draw = async () => {
    /** @type {ApiToken[]} */
    const items = await all("/tokens");
    fill(list, table(items, "You have no API token. A script needs one to act with your roles.", [
      ["Name", (token) => token.name],
      ["Acts as", (token) => token.username],
      ["Made", (token) => when(token.created_at)],
      ["Expires", (token) => moment(token.expires_at) || "never"],
      ["", (token) => box("row", button("Revoke", () => send("DELETE", path`/tokens/${token.id}`).then(draw), { "aria-label": `Revoke ${token.name}` })), "actions"],
    ]));
  };
  const create = () => ask("New API token", field("Name", input("name", { required: true }), "What it is for."), "Create", async (data) => {
    /** @type {ApiToken} */
    const made = await send("POST", "/tokens", Object.fromEntries(data));
    show("Copy the token now", h("p", {}, "It is not shown again. Send it as a bearer token."), h("pre", {}, made.token));
    await draw();
  });
  await draw();
  return card(box("row spread", h("h2", {}, "API tokens"), button("New token", create)), list);
}

async function devices() {
  /** @type {Device[]} */
  const items = await all("/me/devices");
  return card("Where you are signed in", table(items.filter((one) => one.kind !== "token"), "Nowhere else.", [
    ["From", (one) => [one.address, small(one.user_agent)], "wrap"],
    ["Since", (one) => when(one.created_at)],
    ["", (one) => box("row", one.current ? small("this tab") : button("End", () => send("DELETE", path`/me/devices/${one.id}`).then(reload))), "actions"],
  ]));
}
