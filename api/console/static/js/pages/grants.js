import { all } from "../api.js";
import { picker } from "../pickers.js";

/** Every grant that exists now. @param {TableRight[]} tables @returns {Promise<Choice[]>} */
export async function grantChoices(tables) {
  /** @type {Service[]} */
  const services = await all("/services");
  return [
    ...tables.flatMap(({ table }) => [{ value: table, note: "reads it" }, { value: `${table}:manage`, note: "also edits its policy, runs it and restores" }]),
    ...services.map(({ name }) => ({ value: `service:${name}`, note: "manages all of its tables" })),
    { value: "metrics", note: "reads /metrics" },
  ];
}

/** Returns a function that makes a picker of everything that an account can be given. @param {TableRight[]} tables */
export async function rolePickers(tables) {
  /** @type {[Role[], Choice[]]} */
  const [roles, grants] = await Promise.all([all("/roles"), grantChoices(tables)]);
  const offered = [{ value: "admin", note: "does everything" }, ...roles.map((role) => ({ value: role.name, note: role.description || "a named role" })), ...grants];
  return (/** @type {string[] | null} */ chosen) => picker("Roles", offered, chosen ?? []);
}
