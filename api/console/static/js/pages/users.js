import { all, path, send } from "../api.js";
import { box, h, small } from "../dom.js";
import { ask, checkbox, field, input, text } from "../forms.js";
import { badge, button, card, heading, reload, table } from "../ui.js";
import { rolePickers } from "./grants.js";
import { accountFields } from "./login.js";

/** @type {Page} */
export async function users({ me, tables }) {
  const pickRoles = await rolePickers(tables);
  /** @type {User[]} */
  const list = await all("/users");
  return [
    heading("Users", "A change of roles takes effect at once.", button("Add a user", () => add(pickRoles([])), { class: "primary" })),
    card("", table(list, "There is no user.", [
      ["User", (user) => [user.username, user.name && ` (${user.name})`, small(user.email, user.email && !user.email_verified && " (unconfirmed)")]],
      ["Roles", (user) => user.roles?.join(", ") || small("none"), "wrap"],
      ["State", (user) => badge(user.is_active ? "active" : "deactivated")],
      ["", (user) => box("row",
        button("Edit", () => edit(user, pickRoles(user.roles)), { "aria-label": `Edit ${user.username}` }),
        user.username !== me.username && button("Delete", () => remove(user), { "aria-label": `Delete ${user.username}` })), "actions"],
    ])),
  ];
}

/** @param {Editor<string[]>} roles */
function add(roles) {
  ask("Add a user", [accountFields(), roles.element], "Add",
    (data) => send("POST", "/users", { ...Object.fromEntries(data), roles: roles.read() }).then(reload));
}

/** @param {User} user @param {Editor<string[]>} roles */
function edit(user, roles) {
  ask(`Edit ${user.username}`, [
    roles.element,
    field("Name", input("name", { value: user.name })),
    field("Email", input("email", { type: "email", value: user.email })),
    checkbox("email_verified", "The address is theirs", user.email_verified, "Exports can be shared only with a confirmed address."),
    field("New password", input("password", { type: "password", autocomplete: "new-password" }), "Empty keeps the old one."),
    checkbox("is_active", "Active", user.is_active),
  ], "Save", (data) => send("PATCH", path`/users/${user.username}`, {
    roles: roles.read(),
    name: text(data, "name"),
    email: text(data, "email") || undefined,
    email_verified: data.has("email_verified"),
    password: text(data, "password") || undefined,
    is_active: data.has("is_active"),
  }).then(reload));
}

/** @param {User} user */
function remove(user) {
  ask(`Delete ${user.username}`, h("p", {}, "Their tokens, exports and shares go too. The audit log stays."), "Delete",
    () => send("DELETE", path`/users/${user.username}`).then(reload));
}
