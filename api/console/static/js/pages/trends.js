import { all, path } from "../api.js";
import { legend, lineChart } from "../charts.js";
import { box, h } from "../dom.js";
import { bytes, compact, fullName } from "../format.js";
import { select } from "../forms.js";
import { button, go } from "../ui.js";

/** A source may have hundreds of tables, and each chart costs a request. */
const chartsAtFirst = 6;
const mostPoints = 2000;

/**
 * Whether the caller may know a table's size, which would count the rows that a row rule hides.
 * @param {Visit} visit @param {SourceStatus} source @param {TableStatus} table
 */
export function sized({ tables }, { source }, { table }) {
  return !tables.some((right) => right.limited && right.table === fullName(source, table));
}

/** @param {URLSearchParams} query @param {string} name @param {string} value */
function change(query, name, value) {
  query.set(name, value);
  go(`#/?${query}`);
}

/** @param {URLSearchParams} query */
export function trendControls(query) {
  /** @param {string} name @param {string} label @param {[string, string][]} options */
  const control = (name, label, options) => {
    const element = select(name, options, query.get(name), { "aria-label": label, onchange: () => change(query, name, element.value) });
    return element;
  };
  return [
    control("measure", "What the charts show", [["rows", "Chart rows"], ["bytes", "Chart bytes"]]),
    control("hours", "How far back the charts go", [["24", "Last day"], ["1", "Last hour"], ["168", "Last week"], ["720", "Last 30 days"]]),
  ];
}

/**
 * Returns a function that charts a source's largest tables. It reads their stored samples once, and adds each status that it is given.
 * @param {URLSearchParams} query
 */
export function trends(query) {
  /** @type {Map<string, Sample[]>} */
  const history = new Map();

  /** @param {string} source @param {TableStatus} table */
  async function samples(source, table) {
    const name = fullName(source, table.table);
    /** @type {Sample[]} */
    const stored = history.get(name) ?? (await all(path`/status/${name}/samples?hours=${query.get("hours") ?? 24}`));
    const kept = stored.length > mostPoints ? stored.filter((_, i) => i % 2 === 0) : stored;
    const grown = [...kept, { ...table, at: new Date().toISOString() }];
    history.set(name, grown);
    return grown;
  }

  return async (/** @type {SourceStatus} */ source, /** @type {Visit} */ visit) => {
    const tables = (source.tables ?? []).filter((table) => sized(visit, source, table));
    tables.sort((a, b) => b.source_bytes + b.archive_bytes - a.source_bytes - a.archive_bytes);
    if (source.error || tables.length === 0) return null;
    const shown = (query.has("all") ? tables : tables.slice(0, chartsAtFirst)).toSorted((a, b) => a.table.localeCompare(b.table));
    const figures = shown.map(async (table) => figure(table.table, await samples(source.source, table), query.get("measure") === "bytes"));
    /** @type {[string, string][]} */
    const tier = tables.some((table) => table.tiered_rows > 0) ? [["in-store", "in the object store"]] : [];
    return [
      box("charts", await Promise.all(figures)),
      box("row spread", legend([["in-source", "on the source"], ["in-archive", "archived"], ...tier]),
        shown.length < tables.length && button(`Chart all ${tables.length} tables`, () => change(query, "all", "1"))),
    ];
  };
}

/** @param {string} name @param {Sample[]} samples @param {boolean} inBytes */
function figure(name, samples, inBytes) {
  /** @param {string} style @param {keyof Sizes} rows @param {keyof Sizes} size */
  const line = (style, rows, size) => ({ style, values: samples.map((sample) => sample[inBytes ? size : rows]) });
  const series = [line("in-source", "source_rows", "source_bytes"), line("in-archive", "archived_rows", "archive_bytes")];
  if (samples.some((sample) => sample.tiered_rows > 0)) series.push(line("in-store", "tiered_rows", "tiered_bytes"));
  const times = samples.map((sample) => Date.parse(sample.at));
  return h("figure", {}, h("h3", {}, name), lineChart(`${name} over time`, times, series, inBytes ? bytes : compact));
}
