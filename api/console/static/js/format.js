/** @param {number} value */
export const count = (value) => value.toLocaleString();

/** @param {number} value */
export const rowCount = (value) => `${count(value)} ${value === 1 ? "row" : "rows"}`;

/** @param {number} value */
export const compact = (value) => value.toLocaleString(undefined, { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
export function bytes(value) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB"];
  const power = Math.min(Math.floor(Math.log10(Math.max(value, 1)) / 3), units.length - 1);
  return `${(value / 1000 ** power).toLocaleString(undefined, { maximumSignificantDigits: 3 })} ${units[power]}`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** @param {string | number | null | undefined} time */
export const moment = (time) => (time ? new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" }) : "");

/** @param {string} time */
export function relative(time) {
  const ahead = (Date.parse(time) - Date.now()) / 1000;
  const span = duration(Math.abs(ahead));
  if (Math.abs(ahead) < 10) return ahead > 0 ? "in a moment" : "just now";
  return ahead > 0 ? `in ${span}` : `${span} ago`;
}

/** Splits a dotted name, leaving its parts spelled as they are. @param {string} name */
const parts = (name) => name.match(/(?:"[^"]*")+|[^.]+/g) ?? [];

/** The name that the API's lists use: source.schema.table. @param {string} source @param {string} table */
export const fullName = (source, table) => (parts(table).length > 1 ? `${source}.${table}` : `${source}.public.${table}`);

/** Splits a full name into the source and the table as a policy spells it. @param {string} full */
export function splitName(full) {
  const [source = "", schema, table = ""] = parts(full);
  return { source, table: schema === "public" ? table : `${schema}.${table}` };
}

/** @param {string} full */
export function shortName(full) {
  const { source, table } = splitName(full);
  return `${source}.${table}`;
}
