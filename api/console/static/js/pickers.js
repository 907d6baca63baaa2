import { box, h, small } from "./dom.js";
import { input } from "./forms.js";
import { button } from "./ui.js";

/** A list of more choices than this gets a search field. */
const shortList = 8;

/**
 * Checkboxes to pick several values from. One that is chosen but no longer offered stays in the list.
 * @param {string} legend @param {Choice[]} offered @param {string[]} chosen @param {Child} [hint]
 * @returns {Editor<string[]>}
 */
export function picker(legend, offered, chosen, hint) {
  const extra = chosen.filter((value) => !offered.some((choice) => choice.value === value)).map((value) => ({ value, note: "" }));
  const choices = [...extra, ...offered].map(({ value, note }) => {
    const tick = h("input", { type: "checkbox", value, checked: chosen.includes(value), "aria-label": `${legend}: ${value}` });
    return { tick, row: h("label", { class: "check" }, tick, h("span", {}, value, note && small(note))) };
  });
  const search = input("", { type: "search", placeholder: "Find", "aria-label": `Find in ${legend}` });
  search.addEventListener("input", (event) => {
    event.stopPropagation(); // Searching changes nothing in the form.
    for (const { tick, row } of choices) row.hidden = !tick.value.toLowerCase().includes(search.value.toLowerCase());
  });
  const list = choices.length ? box("choices", choices.map(({ row }) => row)) : small("There is nothing to choose from.");
  return {
    element: h("fieldset", {}, h("legend", {}, legend), choices.length > shortList && search, list, hint && small(hint)),
    // Those that were chosen keep their order, so that an untouched list reads as unchanged.
    read: () => {
      const ticked = choices.filter(({ tick }) => tick.checked).map(({ tick }) => tick.value);
      return [...chosen.filter((value) => ticked.includes(value)), ...ticked.filter((value) => !chosen.includes(value))];
    },
  };
}

/**
 * A list of like entries, each with its own small form, which can be added, moved up and removed.
 * @template T
 * @param {string} legend @param {string} noun @param {T[]} entries @param {(entry?: T) => Editor<T>} edit @param {Child} hint @param {boolean} fixed
 * @returns {Editor<T[]>}
 */
export function entryList(legend, noun, entries, edit, hint, fixed) {
  const list = box("stack");
  /** @type {Map<Element, Editor<T>>} */
  const editors = new Map();
  const changed = () => list.dispatchEvent(new Event("input", { bubbles: true }));
  /** @param {T} [entry] */
  const add = (entry) => {
    const editor = edit(entry);
    const row = box("entry", editor.element, !fixed && box("row end",
      button("Move up", () => (row.previousElementSibling?.before(row), changed())),
      button("Remove", () => (row.remove(), changed()), { "aria-label": `Remove this ${noun}` })));
    editors.set(row, editor);
    list.append(row);
  };
  entries.forEach(add);
  return {
    element: h("fieldset", {}, h("legend", {}, legend), small(hint), list, !fixed && box("row", button(`Add ${/^[aeiou]/.test(noun) ? "an" : "a"} ${noun}`, () => (add(), changed())))),
    read: () => [...list.children].flatMap((row) => editors.get(row)?.read() ?? []),
  };
}
