import { get, send, signIn } from "../api.js";
import { box, fill, small } from "../dom.js";
import { ask, field, form, input, submit, text } from "../forms.js";
import { leaveForProvider } from "../oidc.js";
import { button, card, failure, heading } from "../ui.js";

/** @param {unknown} [trouble] Why a sign-in at the identity provider failed. */
export function login(trouble) {
  const fields = [
    field("Username", input("username", { required: true, autocomplete: "username", autocapitalize: "none" })),
    field("Password", input("password", { required: true, type: "password", autocomplete: "current-password" })),
  ];
  return [
    card(heading("Sign in", ""), Boolean(trouble) && failure(trouble),
      form(fields, [button("Create an account", signUp), submit("Sign in")], (data) => signIn(text(data, "username"), text(data, "password"))),
      providerButton()),
    small("The first user is admin. Its password is PGSTOW_ADMIN_PASSWORD, or else in the file admin-password in data_dir."),
  ];
}

/** Empty unless an identity provider is configured. Passwords work without waiting for the answer. */
function providerButton() {
  const place = box("stack");
  place.hidden = true;
  /** @type {Promise<{enabled: boolean, issuer: string}>} */ (get("/auth/oidc")).then(({ enabled, issuer }) => {
    if (!enabled) return;
    fill(place, form(box("stack", submit("Use single sign-on"), small(`You sign in at ${new URL(issuer).host}.`)), null, leaveForProvider));
    place.hidden = false;
  }, () => undefined);
  return place;
}

/** What a new account needs. */
export const accountFields = () => [
  field("Username", input("username", { required: true, autocapitalize: "none" })),
  field("Email", input("email", { required: true, type: "email" })),
  field("Password", input("password", { required: true, type: "password", autocomplete: "new-password" })),
];

function signUp() {
  ask("Create an account", [accountFields(), small("It can read nothing until an admin gives it a role.")], "Create", async (data) => {
    await send("POST", "/auth/signup", Object.fromEntries(data));
    await signIn(text(data, "username"), text(data, "password"));
  });
}
