import { ApiError } from "./api.js";
import { box, fill, h, small } from "./dom.js";
import { button, failure, go } from "./ui.js";

/** @param {string} label @param {HTMLElement} control @param {Child} [hint] */
export const field = (label, control, hint) => h("label", {}, label, control, hint && small(hint));

/** @param {string} name @param {Attributes} [attributes] */
export const input = (name, attributes) => h("input", { name, autocomplete: "off", spellcheck: "false", ...attributes });

/** Each option is a value, or a value and its text. @param {string} name @param {(string | [string, string])[]} options @param {string | null} [chosen] @param {Attributes} [attributes] */
export function select(name, options, chosen, attributes) {
  const pairs = options.map((option) => (typeof option === "string" ? [option, option] : option));
  return h("select", { name, ...attributes }, pairs.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
}

/** @param {string} name @param {string} label @param {boolean} checked @param {string} [hint] */
export function checkbox(name, label, checked, hint) {
  return h("label", { class: "check" }, h("input", { type: "checkbox", name, checked }), h("span", {}, label, hint && small(hint)));
}

/** @param {FormData} data @param {string} name */
export const text = (data, name) => String(data.get(name) ?? "");

/** @param {string} label @param {string} [style] */
export const submit = (label, style = "primary") => h("button", { class: style }, label);

/**
 * A form that shows its action's failure above its buttons, and marks the fields that the server named.
 * @param {Child} fields @param {Child} buttons @param {(data: FormData) => unknown} action
 */
export function form(fields, buttons, action) {
  const trouble = box("stack");
  const element = h("form", {}, fields, trouble, buttons && box("row end", buttons));
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    /** @type {string[]} */
    let faults = [];
    try {
      fill(trouble);
      await action(new FormData(element));
    } catch (error) {
      fill(trouble, failure(error));
      if (error instanceof ApiError) faults = error.problem.errors?.map((fault) => fault.location) ?? [];
    }
    for (const control of element.querySelectorAll("input, select")) control.ariaInvalid = String(faults.includes(control.getAttribute("name") ?? ""));
    element.ariaBusy = null;
  });
  return element;
}

/** @param {string} title @param {(close: () => void) => Child} content */
function modal(title, content) {
  const element = h("dialog", { "aria-label": title });
  element.addEventListener("close", () => element.remove());
  fill(element, box("stack", h("h2", {}, title), content(() => element.close())));
  document.body.append(element);
  element.showModal();
}

/** Shows something until it is closed. @param {string} title @param {...Child} content */
export function show(title, ...content) {
  modal(title, (close) => [content, box("row end", button("Close", close))]);
}

/**
 * Asks before acting. The dialog stays open if the action fails.
 * @param {string} title @param {Child} fields @param {string} verb @param {(data: FormData) => unknown} action @param {string} [style]
 */
export function ask(title, fields, verb, action, style) {
  modal(title, (close) =>
    form(fields, [button("Cancel", close), submit(verb, style)], async (data) => {
      await action(data);
      close();
    }));
}

/** Controls that narrow a list by putting their values in the page's address. @param {...Child} fields */
export function filterBar(...fields) {
  return form(box("row", fields, h("button", {}, "Filter")), null, (data) => {
    const filled = [...data].flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
    go(`${location.hash.split("?")[0]}?${new URLSearchParams(filled)}`);
  });
}
