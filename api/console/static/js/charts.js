import { box, h, svg } from "./dom.js";
import { compact, moment, rowCount } from "./format.js";

/** @param {number} highest A round number at or above it, whose half is round too. */
function ceiling(highest) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(highest, 2)));
  return magnitude * ([1, 2, 3, 4, 6, 8].find((step) => step * magnitude >= Math.max(highest, 2)) ?? 10);
}

/** @param {number} time @param {number} span */
function tick(time, span) {
  const day = 86400e3;
  /** @type {Intl.DateTimeFormatOptions} */
  let style = { timeStyle: span < 600e3 ? "medium" : "short" };
  if (span > day / 2) style = { month: "short", day: "numeric", hour: "numeric" };
  if (span > 3 * day) style = { dateStyle: "medium" };
  return new Date(time).toLocaleString(undefined, style);
}

/**
 * Scales and axes for values over time.
 * @param {number} width @param {number} height @param {number} from @param {number} to @param {number} highest
 * @param {(value: number) => string} format
 */
function frame(width, height, from, to, highest, format) {
  const [left, top, bottom] = [46, 18, height - 20];
  const [limit, span] = [ceiling(highest), Math.max(to - from, 1)];
  const x = (/** @type {number} */ time) => left + ((time - from) / span) * (width - left);
  const y = (/** @type {number} */ value) => bottom - (value / limit) * (bottom - top);
  const axes = [
    [0, limit / 2, limit].map((value) => [
      svg("line", { class: "grid", x1: left, x2: width, y1: y(value), y2: y(value) }),
      svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
    ]),
    svg("text", { x: left, y: height - 4 }, tick(from, span)),
    svg("text", { x: width, y: height - 4, "text-anchor": "end" }, tick(to, span)),
  ];
  /** @param {string} label @param {...Child} marks */
  const draw = (label, ...marks) => svg("svg", { class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, axes, marks);
  return { x, y, top, bottom, draw };
}

/** @param {[style: string, label: string][]} keys */
export const legend = (keys) => h("div", {}, keys.map(([style, label]) => h("span", { class: `key ${style}` }, label)));

/**
 * @param {string} label @param {number[]} times @param {{style: string, values: number[]}[]} series
 * @param {(value: number) => string} format
 */
export function lineChart(label, times, series, format) {
  const [from = 0, to = 0] = [times[0], times.at(-1)];
  const { x, y, bottom, draw } = frame(340, 150, from, to, Math.max(...series.flatMap((one) => one.values)), format);
  return draw(label, series.map(({ style, values }) => {
    const points = times.map((time, i) => `${x(time).toFixed(1)},${y(values[i] ?? 0).toFixed(1)}`).join(" ");
    return svg("g", { class: style }, svg("polygon", { points: `${x(from)},${bottom} ${points} ${x(to)},${bottom}` }), svg("polyline", { points }));
  }));
}

/** Rows by age. The bar that the cutoff crosses is split there. @param {Histogram} ages @param {string | null | undefined} cutoffTime */
export function ageChart(ages, cutoffTime) {
  const bars = (ages.buckets ?? []).map((bucket) => ({ from: Date.parse(bucket.from), to: Date.parse(bucket.to), rows: bucket.rows }));
  const [from = 0, to = 0] = [bars[0]?.from, bars.at(-1)?.to];
  const { x, y, top, bottom, draw } = frame(520, 210, from, to, Math.max(...bars.map((bar) => bar.rows)), compact);
  const cutoff = Math.min(Math.max(cutoffTime ? Date.parse(cutoffTime) : from, from), to);
  const marks = bars.map((bar) => {
    const [start, end] = [x(bar.from), Math.max(x(bar.to) - 1, x(bar.from))];
    const split = Math.min(Math.max(x(cutoff), start), end);
    const size = { y: y(bar.rows), height: bottom - y(bar.rows) };
    return svg("g", {}, svg("title", {}, `${rowCount(bar.rows)} from ${moment(bar.from)}`),
      svg("rect", { class: "in-archive", x: start, width: split - start, ...size }),
      svg("rect", { class: "in-source", x: split, width: end - split, ...size }));
  });
  const line = cutoffTime && [
    svg("line", { class: "cutoff", x1: x(cutoff), x2: x(cutoff), y1: top - 4, y2: bottom }),
    svg("text", { class: "strong", x: x(cutoff), y: top - 8, "text-anchor": cutoff > (from + to) / 2 ? "end" : "start" }, `cutoff: ${moment(cutoffTime)}`),
  ];
  return box("", draw("Rows by age", marks, line), cutoffTime && legend([["in-archive", "old enough to leave"], ["in-source", "stays on the source"]]));
}
