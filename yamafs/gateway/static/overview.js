// The first page: the system's health at a glance, and its nodes.

import { h } from "./dom.js";
import { live, poll } from "./live.js";
import { nodeList } from "./nodes.js";
import { bar, legend, throughputChart } from "./pictures.js";
import { call, isAdmin, isConfined } from "./session.js";
import { ago, counted, duration, nodeLink, number, percent, size, slotsSize } from "./text.js";
import { ask, badge, button, icon, named, notify, sentence } from "./widgets.js";

const NAMES_MAX = 6;
const FREE_SHARE_MIN = 0.15;

export function overviewPage() {
  const nodes = nodeList();
  return {
    title: "Overview",
    refresh: nodes.refresh,
    draw: ({ health }) =>
      health && [
        verdict(health),
        h("div.tiles", capacity(health), risk(health), repair(health), scrub(health)),
        health.counters && throughput(),
        h("div", { hidden: health.daemons.length === 0 }, daemons(health.daemons)),
        nodes.draw(health),
      ],
  };
}

function nodesThat(nodes, what) {
  const links = nodes.slice(0, NAMES_MAX).map(({ name }) => h("a", { href: nodeLink(name) }, named(name)));
  const rest = nodes.length > NAMES_MAX && ` and ${nodes.length - NAMES_MAX} more`;
  return [links.map((link, i) => [i > 0 && ", ", link]), rest, nodes.length > 1 ? " are " : " is ", what];
}

/** What is wrong, the worst first, as [tone, headline, detail]. */
function findings(health) {
  const { state, unavailable, under_replicated: short } = health;
  const inState = (wanted) => [...health.nodes, ...health.waiting].filter((node) => node.state === wanted);
  const [down, waiting] = [inState("down"), inState("waiting")];
  const noted = inState("live").filter((node) => node.note && state === "stable");
  const room = health.free_blocks + health.trash_blocks;
  const format = ["Run ", h("code", "format"), " in the console once the nodes have connected."];
  return [
    state === "unformatted" && ["warn", "Not formatted yet", format],
    state === "unstable" && ["bad", "Unstable", "Files cannot be read or written yet."],
    unavailable && [
      "bad",
      "Some data cannot be read",
      `No good copy of ${counted(unavailable, "block")} is in reach.`,
    ],
    down.length && ["warn", "Degraded", nodesThat(down, "down.")],
    short > unavailable && [
      "warn",
      "Degraded",
      `Too few copies of ${counted(short - unavailable, "block")}.`,
    ],
    ...health.warnings.map((warning) => ["warn", "Needs attention", [sentence(warning), "."]]),
    waiting.length && ["warn", "Needs attention", nodesThat(waiting, "waiting.")],
    noted.length && ["warn", "Needs attention", nodesThat(noted, "in need of a look.")],
    room < FREE_SHARE_MIN * health.total_blocks && ["warn", "Nearly full", `${slotsSize(room)} is left.`],
  ].filter(Boolean);
}

function verdict(health) {
  const fine = ["good", "Healthy", "The system is stable, and every block has all its copies."];
  const unknown = ["bad", "Out of reach", "The figures below are the last that were heard."];
  const found = live.error ? [unknown] : findings(health);
  const [tone, headline] = found[0] ?? fine;
  const liveNodes = health.nodes.filter((node) =>
    ["live", "draining", "drained"].includes(node.state),
  ).length;
  const total = (value, name) => h("div", h("dt", name), h("dd", value));
  return h(
    "section.card.verdict",
    { class: tone },
    h("span.mark", icon(tone)),
    h(
      "div.words",
      h("h1", headline),
      (found.length ? found : [fine]).map(([, , detail]) => h("p", detail)),
    ),
    h(
      "dl.totals",
      total(`${liveNodes} of ${health.nodes.length}`, "nodes up"),
      !isConfined() && [
        total(number(health.files), health.files === 1 ? "file" : "files"),
        total(size(health.size), "stored"),
      ],
    ),
  );
}

function tile(name, action, figure, unit, ...rest) {
  const header = h("header", h("h2", name), isAdmin() && live.health.state === "stable" && action);
  const headline = h("p.figure", figure, " ", h("small", unit));
  return h("section.card.tile", { "aria-label": name }, header, headline, rest);
}

async function start(name, report) {
  notify(report((await call(name)).count));
  poll();
}

function capacity({ total_blocks: total, free_blocks: free, trash_blocks: trash, held_blocks: held }) {
  const files = Math.max(total - free - trash - held, 0);
  const report = (count) =>
    count ? `About ${counted(count, "copy")} will move.` : "The nodes are even already.";
  const text = "Copies move from the fuller nodes to the emptier ones, at the pace of repair.";
  const rebalance = () =>
    ask({ title: "Rebalance the nodes?", text, verb: "Rebalance", action: () => start("rebalance", report) });
  return tile(
    "Capacity",
    button("Rebalance", rebalance),
    percent(total - free, total),
    `of ${slotsSize(total)}`,
    bar(
      [
        ["used", files],
        ["trash", trash],
        ["warn", held],
      ],
      total,
      "Slots in use",
    ),
    legend([
      ["used", `${slotsSize(files)} files`],
      trash && ["trash", `${slotsSize(trash)} trash`],
      held && ["warn", `${slotsSize(held)} held`],
      ["shade0", `${slotsSize(free)} free`],
    ]),
  );
}

function risk({ under_replicated: atRisk, unavailable, total_blocks, free_blocks, copies }) {
  const blocks = Math.max((total_blocks - free_blocks) / copies, atRisk, 1); // Near enough for a bar.
  const parts = [
    ["bad", unavailable],
    ["warn", atRisk - unavailable],
    ["good", blocks - atRisk],
  ];
  return tile(
    "Blocks at risk",
    null,
    h("span", { class: unavailable ? "bad" : atRisk ? "warn" : null }, number(atRisk)),
    atRisk === 1 ? "block" : "blocks",
    bar(parts, blocks, "Blocks at risk among all"),
    legend([
      ["warn", `${number(atRisk - unavailable)} short of copies`],
      ["bad", `${number(unavailable)} unreadable`],
    ]),
  );
}

function repair({ under_replicated: left, repairing, repaired, rebalancing, nodes }) {
  const { backlog, repairRate } = live;
  const moving = rebalancing ? "Rebalancing" : nodes.some((node) => node.state === "draining") && "Draining";
  const isCopying = repairing > 0 || repairRate > 0;
  const report = (count) => `Repairing ${counted(count, "block")}.`;
  const action = left > 0 && button("Repair now", () => start("repair", report));
  let [figure, unit, detail] = [
    moving || "Idle",
    "",
    `${counted(repaired, "copy")} made since the daemon started`,
  ];
  if (left && isCopying) {
    [figure, unit] = [left < backlog ? percent(backlog - left, backlog) : "Copying", `${number(left)} to go`];
    if (repairRate) detail = `About ${duration(left / repairRate)} left`;
  } else if (left) {
    [figure, detail] = ["Waiting", "For a node to return, or for one with room"];
  }
  const progress = bar([["used", backlog - left]], backlog, "Progress of repair");
  return tile("Repair", action, figure, unit, progress, h("p.muted", detail));
}

function scrub({ nodes }) {
  const scrubbing = nodes.filter((node) => node.scrubbing);
  const done = scrubbing.reduce((sum, node) => sum + node.scrub_percent, 0) / (scrubbing.length || 1);
  const oldestS = Math.min(...nodes.map((node) => node.scrubbed_at_s || Infinity));
  return tile(
    "Scrub",
    button("Scrub all", () => start("scrub", (count) => `Scrubbing ${counted(count, "node")}.`)),
    scrubbing.length ? percent(done, 100) : "Idle",
    scrubbing.length > 0 && `on ${counted(scrubbing.length, "node")}`,
    bar([["used", done]], 100, "Progress of the scrub"),
    h("p.muted", oldestS < Infinity ? `Oldest full pass: ${ago(oldestS)}` : "No node has ended a pass"),
  );
}

function throughput() {
  const now = live.history.at(-1);
  const rate = (kind) => [kind, h("b", now ? `${size(now[kind])}/s` : "…"), ` ${kind}`];
  return h(
    "section.card",
    { "aria-label": "Throughput" },
    h("header", h("h2", "Throughput"), legend([rate("read"), rate("written")])),
    throughputChart(live.history),
  );
}

function daemons(all) {
  const tones = { active: "good", loading: "warn", failing: "bad" };
  const describe = ({ address, role, version, behind, note }) => {
    const detail = note || (behind ? `${counted(behind, "change")} behind` : `version ${version}`);
    return h("li", named(address), badge(role, tones[role]), h("span.muted", named(detail)));
  };
  const list = h("ul.daemons", all.map(describe));
  return h("section.card", { "aria-label": "Daemons" }, h("h2", "Daemons"), list);
}
