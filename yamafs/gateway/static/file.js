// One file: what is known of it, where its blocks are, and how it starts.

import { fileActions } from "./actions.js";
import { h, redraw } from "./dom.js";
import { live } from "./live.js";
import { blockMap, legend } from "./pictures.js";
import { call } from "./session.js";
import { counted, date, fileLink, number, parent, size } from "./text.js";
import { badge, button, facts, named, problem } from "./widgets.js";

export function fileView(path) {
  let entry, preview, chosen, seen;
  let blocks = [];
  let starts = [0]; // The offset at which each page of blocks so far begins.

  /** The daemon's audit log gets a line for each look at blocks or content, so look only on news. */
  async function refresh(latest) {
    if (latest.version !== entry?.version || latest.size !== entry.size) [starts, preview] = [[0], null];
    entry = latest;
    const { nodes = [], repaired, under_replicated } = live.health ?? {};
    const news = JSON.stringify([
      entry,
      repaired,
      under_replicated,
      nodes.map((node) => [node.state, node.bad_copies]),
    ]);
    if (news === seen) return;
    await turn(starts);
    seen = news;
    redraw();
    if (!preview || preview instanceof Error)
      preview = await call("preview", { path }).catch((error) => error);
  }

  async function turn(asked) {
    starts = asked;
    const answer = await call("blocks", { path, offset: asked.at(-1) });
    if (asked === starts) blocks = answer.blocks;
  }

  const actions = () =>
    fileActions(path, entry, {
      onMoved: (newPath) => location.replace(fileLink(newPath)),
      onRemoved: () => location.replace(fileLink(parent(path))),
    });

  function drawBlocks() {
    const [first, last] = [blocks[0], blocks.at(-1)];
    const block = blocks.find((block) => block.number === chosen) ?? first;
    const choose = (block) => {
      chosen = block.number;
      redraw();
    };
    const copies = block.copies.map((copy) => [", ", named(copy.node), ` slot ${copy.slot} (${copy.state})`]);
    const end = last.offset + last.size;
    const pager = [
      button("Previous", () => turn(starts.slice(0, -1)), { disabled: starts.length === 1 }),
      h("span.muted", `${number(first.number)} to ${number(last.number)} of ${number(entry.blocks)}`),
      button("Next", () => turn([...starts, end]), { disabled: end >= entry.size }),
    ];
    return h(
      "section.card",
      { "aria-label": "Blocks" },
      h(
        "header",
        h("h2", "Blocks"),
        legend([
          ["good", "good copy"],
          ["down", "node down"],
          ["bad", "corrupt or missing"],
        ]),
      ),
      blockMap(blocks, block, choose),
      h(
        "p.muted",
        h("b", `Block ${block.number}`),
        `: ${size(block.size)} from byte ${number(block.offset)}`,
        copies,
      ),
      blocks.length < entry.blocks && h("footer", pager),
    );
  }

  function drawPreview() {
    let content = h(
      "p.muted",
      preview.text === "" ? "The file is empty." : "This file is not text, so it has no preview.",
    );
    if (preview instanceof Error) content = problem(preview);
    else if (preview.text) content = h("pre", { tabindex: 0 }, preview.text);
    const extent = Boolean(preview.text) && !preview.is_whole && h("span.muted", "The first 64 KiB");
    return h("section.card", { "aria-label": "Preview" }, h("header", h("h2", "Preview"), extent), content);
  }

  const draw = () => [
    h(
      "section.card",
      facts([
        ["Size", h("span", { title: counted(entry.size, "byte") }, size(entry.size))],
        ["Type", entry.type],
        ["Blocks", `${number(entry.blocks)} × ${counted(entry.copies, "copy")}`],
        ["Owner", named(entry.owner)],
        ["Modified", date(entry.mtime_ns)],
        ["State", entry.available ? badge("available", "good") : badge("unavailable", "bad")],
      ]),
    ),
    blocks.length > 0 && drawBlocks(),
    preview && drawPreview(),
  ];

  return { actions, draw, refresh };
}
