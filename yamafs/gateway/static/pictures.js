// Bars, the throughput chart, slot bitmaps, and a file's blocks against their nodes.

import { h } from "./dom.js";
import { counted, nodeLink, number, size } from "./text.js";
import { named } from "./widgets.js";

const SHADES = 4;
const CHART_SPAN_MIN_S = 30;
const STRETCHED = { preserveAspectRatio: "none", role: "img" };

/** `parts` are [class, amount] pairs, laid end to end. Any amount at all is wide enough to see. */
export function bar(parts, total, label) {
  let x = 0;
  const pieces = parts.map(([kind, amount]) => {
    const width = amount > 0 && total ? Math.max((100 * amount) / total, 0.8) : 0;
    return h("rect", { class: kind, x: (x += width) - width, width, height: 1 });
  });
  return h("svg.bar", { ...STRETCHED, viewBox: "0 0 100 1", "aria-label": label }, pieces);
}

export const legend = (items) =>
  h(
    "ul.legend",
    items.filter(Boolean).map(([kind, ...text]) => h("li", h("i", { class: kind }), text)),
  );

export function throughputChart(history) {
  const spanS = Math.max(CHART_SPAN_MIN_S, history.length && history.at(-1).clockS - history[0].clockS);
  const peak = Math.max(2 ** 20, ...history.flatMap((point) => [point.read, point.written]));
  const top = 2 ** Math.ceil(Math.log2(peak));
  const x = (point) => (100 - (100 * (history.at(-1).clockS - point.clockS)) / spanS).toFixed(2);
  const series = (kind) => {
    const points = history.map((point) => `${x(point)} ${(100 - (100 * point[kind]) / top).toFixed(2)}`);
    const area = `M${x(history[0])} 100L${points.join("L")}V100z`;
    return h(
      "g",
      { class: kind },
      h("path.area", { d: area }),
      h("path.line", { d: `M${points.join("L")}` }),
    );
  };
  return h(
    "div.chart",
    h(
      "div.scale",
      [top, top / 2, 0].map((rate) => h("span", `${size(rate).replace(".0", "")}/s`)),
    ),
    h(
      "svg",
      { ...STRETCHED, viewBox: "0 0 100 100", "aria-label": "Bytes read and written each second" },
      h("path.grid", { d: "M0 0H100M0 50H100M0 100H100" }),
      history.length > 0 && [series("written"), series("read")],
    ),
    h("div.times", h("span", `${10 * Math.round(spanS / 10)} s ago`), h("span", "now")),
  );
}

/** The slots of one cell of a map: the first, and how many. */
export function cellRange(map, cell) {
  const skipped = cell * map.cell_slots;
  return [map.first + skipped, Math.min(map.cell_slots, map.count - skipped)];
}

function shade(map, cell) {
  const [taken, slots] = [map.taken[cell], cellRange(map, cell)[1]];
  if (map.bad[cell]) return "bad";
  return `shade${taken === slots ? SHADES : Math.ceil(((SHADES - 1) * taken) / slots)}`;
}

function describeCell(map, cell) {
  const [first, slots] = cellRange(map, cell);
  const [taken, bad] = [map.taken[cell], map.bad[cell]];
  if (slots === 1) return `Slot ${number(first)}: ${bad ? "a bad copy" : taken ? "taken" : "free"}`;
  return `Slots ${number(first)} to ${number(first + slots - 1)}: ${number(taken)} taken, ${number(bad)} bad`;
}

/** About `aspect` times as wide as high. With `onCell`, each cell can be pointed at and chosen. */
export function slotMap(map, aspect, onCell) {
  const cells = map?.taken.length ?? 0;
  const rows = Math.max(1, Math.round(Math.sqrt(cells / aspect)));
  const columns = Math.max(Math.ceil(cells / rows), Math.ceil(aspect));
  const place = (cell) => ({ x: (cell % columns) + 0.08, y: Math.floor(cell / columns) + 0.08 });
  let shapes = [];
  if (onCell) {
    for (let cell = 0; cell < cells; cell++) {
      const square = { ...place(cell), width: 0.84, height: 0.84, rx: 0.12, class: shade(map, cell) };
      shapes.push(h("rect", { ...square, onclick: () => onCell(cell) }, h("title", describeCell(map, cell))));
    }
  } else {
    const outlines = {}; // One path for each shade keeps a page of a hundred nodes light.
    for (let cell = 0; cell < cells; cell++) {
      const [{ x, y }, kind] = [place(cell), shade(map, cell)];
      outlines[kind] = `${outlines[kind] ?? ""}M${x} ${y}h.84v.84h-.84z`;
    }
    shapes = Object.entries(outlines).map(([kind, d]) => h("path", { class: kind, d }));
  }
  const taken = map?.taken.reduce((sum, count) => sum + count, 0);
  const label = map ? `${number(taken)} of ${counted(map.count, "slot")} taken` : "Slots";
  return h("svg.slots", { ...STRETCHED, viewBox: `0 0 ${columns} ${rows}`, "aria-label": label }, shapes);
}

/** A column for each block, a row for each node, and a square where the node has a copy. */
export function blockMap(blocks, chosen, onBlock) {
  const racks = new Map(blocks.flatMap((block) => block.copies.map((copy) => [copy.node, copy.rack])));
  const nodes = [...racks.keys()].sort(new Intl.Collator("en", { numeric: true }).compare);
  const square = (block, copy) => {
    const title = `Block ${block.number} on ${copy.node}: slot ${copy.slot}, ${copy.state}`;
    const attributes = { class: block === chosen && "chosen", onclick: () => onBlock(block) };
    return h("td", attributes, h("i", { class: copy.state, role: "img", title }));
  };
  // The blocks that a node lacks share a cell, or a hundred nodes would take ten thousand.
  const cells = (node) => {
    const made = [];
    let lacking = 0;
    const gap = () => lacking > 0 && h("td", { colspan: lacking });
    for (const block of blocks) {
      const copy = block.copies.find((copy) => copy.node === node);
      if (copy) made.push(gap(), square(block, copy));
      lacking = copy ? 0 : lacking + 1;
    }
    return [made, gap()];
  };
  const step = blocks.length <= 16 && blocks[0].number === 0 ? 1 : 8;
  const heading = (block, i) => {
    const attributes = { "aria-label": `Block ${block.number}`, onclick: () => onBlock(block) };
    return h("th", { scope: "col" }, h("button", attributes, i % step === 0 && h("span", block.number)));
  };
  const row = (node) => {
    const name = [h("a", { href: nodeLink(node) }, named(node)), h("small", named(racks.get(node)))];
    return h("tr", h("th", { scope: "row" }, name), cells(node));
  };
  const head = h("thead", h("tr", h("th", { scope: "col" }, "Block"), blocks.map(heading)));
  const density = blocks.length > 40 ? "dense" : blocks.length <= 16 && "roomy";
  return h("div.scrolls", h("table.blocks", { class: density }, head, h("tbody", nodes.map(row))));
}
