import { send, signIn } from "../api.js";
import { small } from "../dom.js";
import { ask, field, form, input, submit, text } from "../forms.js";
import { button, card, heading } from "../ui.js";

export function login() {
  const fields = [
    field("Username", input("username", { required: true, autocomplete: "username", autocapitalize: "none" })),
    field("Password", input("password", { required: true, type: "password", autocomplete: "current-password" })),
  ];
  return [
    card(heading("Sign in", ""),
      form(fields, [button("Create an account", signUp), submit("Sign in")], (data) => signIn(text(data, "username"), text(data, "password")))),
    small("The first user is admin. Its password is PGSTOW_ADMIN_PASSWORD, or else in the file admin-password in data_dir."),
  ];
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
