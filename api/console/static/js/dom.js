// Elements are built from nodes and text only, so nothing that a database holds can become markup.

/** @param {Child} child @returns {(Node | string)[]} */
function flatten(child) {
  if (Array.isArray(child)) return child.flatMap(flatten);
  return child ? [child] : [];
}

/** @template {Element} E @param {E} element @param {Attributes} attributes @param {Child} children */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.replace(/^on/, ""), value);
    else if (value !== undefined && value !== false) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...flatten(children));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Attributes} [attributes] @param {...Child} children
 */
export function h(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/** @param {string} tag @param {Attributes} attributes @param {...Child} children */
export function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} style @param {...Child} children */
export const box = (style, ...children) => h("div", { class: style }, children);

/** @param {...Child} children */
export const small = (...children) => h("small", {}, children);

/** @param {Element} element @param {...Child} children */
export function fill(element, ...children) {
  element.replaceChildren(...flatten(children));
}

/**
 * Refills a part that updates by itself, and keeps the keyboard's place and the tables' scrolling.
 * @param {Element} element @param {Child} children
 */
export function refresh(element, children) {
  const next = h("div", {}, children);
  if (next.innerHTML === element.innerHTML) return;
  const focused = element.contains(document.activeElement) ? document.activeElement?.outerHTML : undefined;
  const offsets = [...element.querySelectorAll(".scroll")].map((part) => part.scrollLeft);
  element.replaceChildren(...next.childNodes);
  element.querySelectorAll(".scroll").forEach((part, i) => (part.scrollLeft = offsets[i] ?? 0));
  for (const control of element.querySelectorAll("a, button")) {
    if (control instanceof HTMLElement && control.outerHTML === focused) control.focus({ preventScroll: true });
  }
}
