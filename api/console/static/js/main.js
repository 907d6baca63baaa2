import { get, signedIn, signOut } from "./api.js";
import { box, fill, h } from "./dom.js";
import { returnFromProvider } from "./oidc.js";
import { account } from "./pages/account.js";
import { archives } from "./pages/archives.js";
import { audit } from "./pages/audit.js";
import { discover } from "./pages/discover.js";
import { executions } from "./pages/executions.js";
import { exportsPage } from "./pages/exports.js";
import { governance } from "./pages/governance.js";
import { login } from "./pages/login.js";
import { overview } from "./pages/overview.js";
import { policies } from "./pages/policies.js";
import { roles } from "./pages/roles.js";
import { sources } from "./pages/sources.js";
import { users } from "./pages/users.js";
import { button, empty, failure, heading, link, reload, toasts } from "./ui.js";

/** @typedef {(visit: Visit) => boolean} Audience */
/** @type {Audience} */
const anyone = () => true;
/** @type {Audience} */
const admin = ({ me }) => me.is_admin;
/** @type {Audience} */
const manager = ({ me, tables }) => me.is_admin || tables.some((right) => right.manage) || Boolean(me.roles?.some((role) => role.startsWith("service:")));

/** Audiences only tidy the menu: the server decides what each caller gets. @type {[name: string, menu: string, page: Page, allowed: Audience][]} */
const pages = [
  ["", "Overview", overview, anyone],
  ["tables", "Tables", discover, manager],
  ["policies", "Policies", policies, manager],
  ["executions", "Executions", executions, manager],
  ["archives", "Archive", archives, anyone],
  ["exports", "Exports", exportsPage, anyone],
  ["governance", "Holds and erasures", governance, manager],
  ["sources", "Sources", sources, admin],
  ["users", "Users", users, admin],
  ["roles", "Roles", roles, admin],
  ["audit", "Audit log", audit, admin],
  ["account", "", account, anyone],
];

const brand = () => box("brand", h("img", { src: "icon.svg", alt: "", width: 26, height: 26 }), "pgstow");

function switchTheme() {
  const root = document.documentElement;
  const dark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.dataset.theme = dark ? "light" : "dark"));
}

/** @param {Visit} visit @param {string} current @param {HTMLElement} main */
function shell(visit, current, main) {
  /** @param {string} name @param {string} text */
  const entry = (name, text) => h("a", { href: `#/${name}`, "aria-current": name === current && "page" }, text);
  const menu = pages.map(([name, text, , allowed]) => text && allowed(visit) && entry(name, text));
  const foot = h("footer", {}, entry("account", visit.me.username), button("Theme", switchTheme), button("Sign out", signOut));
  return [
    button("Skip to content", () => main.focus(), { class: "skip" }),
    box("shell", h("header", { class: "side" }, h("div", {}, brand(), h("nav", {}, menu, h("a", { href: "docs" }, "API")), foot)), main),
  ];
}

/** @param {Visit} visit @param {string} name */
async function content(visit, name) {
  const [, , page, allowed] = pages.find(([candidate]) => candidate === name) ?? [];
  if (!page || !allowed?.(visit)) {
    return [heading("Not available", "There is no such page, or your roles do not include it."), link("", "", "Go to the overview")];
  }
  return page(visit).catch((error) => [heading("This page did not load", "", button("Try again", reload)), failure(error)]);
}

/** Rights are read at each visit, so that a changed role shows at once. @param {AbortSignal} signal @param {HTMLElement} main */
async function visitPage(signal, main) {
  const address = new URL(location.hash.slice(1), location.origin);
  const [, name = "", item = ""] = address.pathname.split("/");
  /** @type {[Me, {tables: TableRight[] | null}]} */
  const [me, rights] = await Promise.all([get("/me"), get("/me/policy")]);
  const visit = { me, tables: rights.tables ?? [], item: decodeURIComponent(item), query: address.searchParams, signal };
  if (signal.aborted) return;
  const drawn = content(visit, name);
  // The keyboard moves to the page once: someone who goes on to the menu while it loads keeps their place.
  const frame = () => {
    if (signal.aborted || main.isConnected) return;
    fill(document.body, shell(visit, name, main), toasts);
    main.focus({ preventScroll: true });
  };
  const slow = setTimeout(frame, 200); // A quick page replaces the last one without a flash of "Loading".
  fill(main, await drawn);
  main.ariaBusy = null;
  clearTimeout(slow);
  frame();
}

let leaving = new AbortController();

/** Shown once, on the login page. @type {unknown} */
let signInTrouble;

async function navigate() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  if (!signedIn()) {
    fill(document.body, h("main", { class: "login" }, brand(), login(signInTrouble)), toasts);
    signInTrouble = undefined;
    return document.querySelector("input")?.focus();
  }
  document.querySelector("main")?.setAttribute("aria-busy", "true");
  const main = h("main", { tabindex: -1, "aria-busy": "true" }, empty("Loading…"));
  try {
    await visitPage(signal, main);
  } catch (error) {
    if (!signal.aborted) fill(document.body, h("main", { class: "login" }, brand(), failure(error), button("Try again", reload)));
  }
}

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
addEventListener("hashchange", navigate);
addEventListener("session", navigate);
void returnFromProvider().catch((error) => (signInTrouble = error)).then(navigate);
