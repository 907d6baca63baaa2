import { ApiError, path } from "./api.js";
import { box, h, refresh, small } from "./dom.js";
import { followEvents } from "./events.js";
import { moment, relative } from "./format.js";

/** @param {string} title @param {Child} lead @param {...Child} actions */
export function heading(title, lead, ...actions) {
  document.title = `${title} · pgstow`;
  return box("row spread", h("div", {}, h("h1", {}, title), h("p", { class: "muted" }, lead)), box("row", actions));
}

/** @param {Child} title @param {...Child} content */
export const card = (title, ...content) => h("section", { class: "card" }, typeof title === "string" ? title && h("h2", {}, title) : title, content);

/** @param {...Child} text */
export const empty = (...text) => h("p", { class: "empty" }, text);

/** @param {Tone} tone @param {...Child} content */
export const notice = (tone, ...content) => box(`notice ${tone}`, content);

/** @param {string} page @param {string} item @param {Child} text @param {string} [style] */
export const link = (page, item, text, style) => h("a", { href: item ? path`#/${page}/${item}` : `#/${page}`, class: style }, text);

/** @param {string | null | undefined} time */
export const when = (time) => time && h("time", { datetime: time, title: moment(time) }, relative(time));

/** @type {Record<string, Tone>} */
const tones = {
  mirroring: "good", succeeded: "good", ok: "good", active: "good", running: "busy", queued: "busy", copying: "busy", pending: "busy",
  reconciling: "warn", held: "warn", paused: "warn", warning: "warn", stalled: "bad", denied: "bad", failed: "bad", broken: "bad", error: "bad",
};

/** @param {string} word @param {Tone} [tone] */
export const badge = (word, tone) => h("span", { class: `badge ${tone ?? tones[word] ?? "plain"}` }, word);

/** Shows labelled values, and leaves out those without one. @param {"figures" | "facts"} style @param {[string, Child][]} pairs */
export function values(style, pairs) {
  const items = pairs.filter(([, value]) => value).map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]);
  return h("dl", { class: style }, style === "figures" ? items.map((item) => h("div", {}, item)) : items);
}

/** @template T @param {T[]} items @param {Child} whenEmpty @param {Column<T>[]} columns @param {(title: string) => Child} [header] */
export function table(items, whenEmpty, columns, header = (title) => title) {
  if (items.length === 0) return empty(whenEmpty);
  const head = columns.map(([title, , style]) => (title ? h("th", { scope: "col", class: style }, header(title)) : h("th", { "aria-label": "Actions" })));
  const rows = items.map((item) => h("tr", {}, columns.map(([, cell, style]) => h("td", { class: style }, cell(item)))));
  return box("scroll", h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, rows)));
}

/** @param {Finding[] | null | undefined} list */
export function findings(list) {
  return list?.map((one) => notice(one.severity === "error" ? "bad" : "warn", one.message, one.fix && h("pre", {}, one.fix)));
}

/** @param {unknown} error */
export function failure(error) {
  const found = error instanceof ApiError ? error.problem.findings : undefined;
  const message = error instanceof Error ? error.message : String(error);
  return h("div", { class: "stack", role: "alert" }, found?.length ? findings(found) : notice("bad", message));
}

export const toasts = h("div", { class: "toasts", "aria-live": "polite" });

/** @param {string | HTMLElement} message */
export function toast(message) {
  const element = typeof message === "string" ? notice("good", message) : message;
  toasts.append(element);
  setTimeout(() => element.remove(), typeof message === "string" ? 4000 : 10000);
}

/** A button that takes no second press while its action runs. @param {string} label @param {() => unknown} action @param {Attributes} [attributes] */
export function button(label, action, attributes) {
  const element = h("button", { type: "button", ...attributes }, label);
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      await action();
    } catch (error) {
      toast(failure(error));
    }
    element.ariaBusy = null;
  });
  return element;
}

/** Draws the current page again. */
export const reload = () => dispatchEvent(new Event("hashchange"));

/** @param {string} hash */
export function go(hash) {
  if (location.hash === hash) reload();
  else location.hash = hash;
}

/** @param {number} ms */
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * A part that is drawn again when the server tells of a change, and every few seconds for what changes silently, while its tab is visible.
 * After a failure it keeps what it last showed.
 * @param {AbortSignal} signal @param {number} seconds @param {() => Promise<Child>} draw
 */
export async function live(signal, seconds, draw) {
  const trouble = box("stack");
  const content = box("stack");
  const update = async () => {
    try {
      refresh(content, await draw());
      refresh(trouble, null);
    } catch (error) {
      refresh(trouble, [failure(error), content.hasChildNodes() && small("What follows may be out of date.")]);
    }
  };
  await update();
  let [changed, drawnAt] = [false, Date.now()];
  void followEvents(signal, () => (changed = true));
  void (async () => {
    for (await pause(250); !signal.aborted; await pause(250)) {
      if (document.hidden || Date.now() - drawnAt < (changed ? 750 : seconds * 1000)) continue;
      changed = false;
      await update();
      drawnAt = Date.now();
    }
  })();
  return { element: box("stack", trouble, content), update };
}

/** Links to the first and the next page of the current list. @param {URLSearchParams} query @param {string | undefined} next */
export function pager(query, next) {
  /** @param {string} text @param {string} [cursor] */
  const to = (text, cursor) => {
    const changed = new URLSearchParams(query);
    if (cursor) changed.set("cursor", cursor);
    else changed.delete("cursor");
    return h("a", { class: "button", href: `${location.hash.split("?")[0]}?${changed}` }, text);
  };
  return (next || query.has("cursor")) && box("row end", query.has("cursor") && to("First page"), next && to("Next page", next));
}
