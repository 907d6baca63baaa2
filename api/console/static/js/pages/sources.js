import { all, path, send } from "../api.js";
import { box, h, small } from "../dom.js";
import { ask, field, input, select, text } from "../forms.js";
import { button, card, go, heading, link, reload, table } from "../ui.js";

/** @type {Page} */
export async function sources() {
  /** @type {[Source[], Service[]]} */
  const [list, services] = await Promise.all([all("/sources"), all("/services")]);
  /** @param {string} verb @param {string} name @param {() => unknown} action */
  const act = (verb, name, action) => button(verb, action, { "aria-label": `${verb} ${name}` });
  return [
    heading("Sources", "The databases that pgstow keeps small, and the teams that own them.", button("Add a source", () => editSource(), { class: "primary" })),
    card("", table(list, "There is no source yet. Add the database whose old rows you want to move.", [
      ["Source", (one) => link("tables", one.name, one.name)],
      ["Database", (one) => [h("code", {}, one.url), one.archive && small(`archived to ${one.archive}`)], "wrap"],
      ["Service", (one) => one.service || small("none")],
      ["", (one) => box("row", act("Edit", one.name, () => editSource(one))), "actions"],
    ])),
    card(box("row spread", h("h2", {}, "Services"), button("Add a service", () => editService())),
      table(services, "There is no service. One lets a team manage all the tables of its sources.", [
        ["Service", (one) => [one.name, small(one.description)]],
        ["Sources", (one) => one.sources?.join(", "), "wrap"],
        ["When an alert rule trips", (one) => (one.on_threat === "lock" ? "lock the account" : "only alert")],
        ["", (one) => box("row", act("Edit", one.name, () => editService(one)), act("Delete", one.name, () => removeService(one))), "actions"],
      ])),
  ];
}

/** @param {Source} [source] */
export async function editSource(source) {
  /** @type {Service[]} */
  const services = await all("/services");
  ask(source ? `Edit ${source.name}` : "Add a source", [
    field("Name", input("name", { required: true, value: source?.name, readonly: Boolean(source), placeholder: "shop" }), "It names the source's schemas in the archive."),
    field("URL", input("url", { required: true, value: source?.url, placeholder: "postgres://pgstow:password@db.example/shop" }),
      source ? "Left as it is, the stored URL keeps its password and options. A new one must bring its own." : "The password is stored encrypted, and never shown again."),
    field("Service", select("service", [["", "none"], ...services.map((one) => one.name)], source?.service)),
    field("Archive URL", input("archive", { value: source?.archive }), "Optional: an archive database of its own."),
  ], source ? "Check and save" : "Check and add", async (data) => {
    if (source) return send("PATCH", path`/sources/${source.name}`, Object.fromEntries(data)).then(reload);
    await send("POST", "/sources", Object.fromEntries([...data].filter(([, value]) => value)));
    return go(path`#/tables/${text(data, "name")}`);
  });
}

/** @param {Service} [service] */
function editService(service) {
  ask(service ? `Edit ${service.name}` : "Add a service", [
    field("Name", input("name", { required: true, value: service?.name, readonly: Boolean(service) })),
    field("Description", input("description", { value: service?.description })),
    field("When an account trips an alert rule", select("on_threat", [["alert", "only alert"], ["lock", "also lock the account"]], service?.on_threat)),
  ], "Save", (data) => (service ? send("PATCH", path`/services/${service.name}`, Object.fromEntries(data)) : send("POST", "/services", Object.fromEntries(data))).then(reload));
}

/** @param {Service} service */
function removeService(service) {
  ask(`Delete ${service.name}`, h("p", {}, "Every grant of it goes too. It must have no sources."), "Delete", () => send("DELETE", path`/services/${service.name}`).then(reload));
}
