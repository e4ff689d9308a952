// The cards of all nodes, and the page of one.

import { h, redraw } from "./dom.js";
import { live, poll } from "./live.js";
import { bar, cellRange, legend, slotMap } from "./pictures.js";
import { call, isAdmin, isConfined } from "./session.js";
import { ago, counted, nodeLink, number, percent, size, slotsSize } from "./text.js";
import { ask, badge, button, facts, named, notify, problem, sentence } from "./widgets.js";

const ROOMY_NODES_MAX = 12;
const CARDS_MAX = 240;
const MAP_AGE_MAX_MS = 60000;
const TONES = { live: "good", down: "bad", waiting: "warn", joining: "warn" };

const usedSlots = (node) => node.total_blocks - node.free_blocks;
const stateBadge = (node) =>
  badge(node.state, node.note && node.state === "live" ? "warn" : TONES[node.state]);
const isTroubled = (node) => node.state !== "live" || node.bad_copies > 0 || node.note !== "";
const useBar = (node) => bar([["used", usedSlots(node)]], node.total_blocks, "Slots in use");

/** Only a member has a bitmap, and only a token for the whole system may see it. */
const hasMap = (node) =>
  !isConfined() && live.health.state !== "unformatted" && live.health.nodes.includes(node);

function isInSight(name) {
  const box = document.querySelector(`.node[data-key="${CSS.escape(name)}"]`)?.getBoundingClientRect();
  return box && box.bottom > -innerHeight && box.top < 2 * innerHeight;
}

export function nodeList() {
  const maps = new Map();
  let [search, isFetching] = ["", false];

  /** Fetch the pictures that are in sight, and may have changed. */
  async function refresh() {
    if (isFetching || !live.health) return;
    isFetching = true;
    const cells = live.health.nodes.length > ROOMY_NODES_MAX ? 125 : 320;
    const fetches = live.health.nodes.filter(hasMap).map(async (node) => {
      const state = [cells, node.total_blocks, node.free_blocks, node.bad_copies].join();
      const known = maps.get(node.name);
      if ((known?.state === state && Date.now() < known.staleAt) || !isInSight(node.name)) return;
      const map = await call("slots", { node: node.name, cells });
      maps.set(node.name, { map, state, staleAt: Date.now() + MAP_AGE_MAX_MS });
    });
    await Promise.allSettled(fetches); // What fails is asked for again at the next refresh.
    isFetching = false;
    redraw();
  }

  function card(node) {
    const work = node.scrubbing && `scrubbing, ${node.scrub_percent}%`;
    const note = node.note || (node.bad_copies > 0 && counted(node.bad_copies, "bad copy"));
    return h(
      "a.card.node",
      { href: nodeLink(node.name), "data-key": node.name, class: node.state },
      h("header", h("h3", named(node.name)), stateBadge(node)),
      hasMap(node) ? slotMap(maps.get(node.name)?.map, 5) : useBar(node),
      h(
        "p.muted",
        h("span.rack", node.rack ? named(node.rack) : "no rack"),
        h("span", h("b", percent(usedSlots(node), node.total_blocks)), ` of ${slotsSize(node.total_blocks)}`),
      ),
      (note || work) && h("p.note", { class: note && "warn" }, sentence(note || work, node.name)),
    );
  }

  function draw(health) {
    const all = [...health.nodes, ...health.waiting];
    const isCrowded = all.length > ROOMY_NODES_MAX;
    const words = isCrowded ? search.toLowerCase().split(" ") : [];
    const matches = (node) =>
      words.every((word) => `${node.name} ${node.rack} ${node.state}`.toLowerCase().includes(word));
    const shown = all.filter(matches).sort((a, b) => isCrowded && isTroubled(b) - isTroubled(a));
    const oninput = (event) => {
      search = event.target.value;
      redraw();
      refresh();
    };
    const hint = "Name, rack or state";
    const filter =
      isCrowded && h("input", { type: "search", placeholder: hint, "aria-label": hint, oninput });
    return h(
      "section",
      { "aria-label": "Nodes", "data-key": "nodes" },
      h(
        "header",
        h("h2", "Nodes ", h("span.muted", number(shown.length))),
        h("div.actions", !isConfined() && slotLegend(), filter),
      ),
      h("div.nodes", { class: isCrowded && "crowded" }, shown.slice(0, CARDS_MAX).map(card)),
      shown.length === 0 && h("p.card.empty", all.length ? "No node matches." : "No node has connected."),
      shown.length > CARDS_MAX &&
        h("p.empty", `Search to see the other ${number(shown.length - CARDS_MAX)}.`),
    );
  }

  return { draw, refresh };
}

const slotLegend = () =>
  legend([
    ["shade4", "taken"],
    ["shade2", "partly"],
    ["shade0", "free"],
    ["bad", "bad copy"],
  ]);

function nodeActions(node) {
  const { name, state } = node;
  const act = async (what, report) => {
    await call(what, { node: name });
    notify(report);
    poll();
  };
  const confirmed = (verb, text, action) =>
    button(verb, () => ask({ title: `${verb} ${name}?`, text, verb, tone: "danger", action }));
  const isMember = live.health.nodes.includes(node);
  return [
    state === "live" && [
      button("Scrub", () => act("scrub", `Scrubbing ${name}.`)),
      confirmed("Drain", "Its copies move to the other nodes, and it gets no new ones.", () =>
        act("drain_node", `Draining ${name}.`),
      ),
    ],
    state === "waiting" && button("Admit", () => act("add_node", `Admitted ${name}.`)),
    state.startsWith("drain") &&
      button("Return to service", () => act("add_node", `${name} is back in service.`)),
    isMember &&
      ["drained", "down"].includes(state) &&
      confirmed("Remove", "It is forgotten, and its credential is revoked.", async () => {
        await act("remove_node", `Removed ${name}.`);
        location.hash = "#/";
      }),
  ];
}

export function nodePage(name) {
  const find = () => [...live.health.nodes, ...live.health.waiting].find((node) => node.name === name);
  const isNarrow = matchMedia("(max-width: 640px)").matches;
  let [map, error, range] = [null, null, {}];

  async function refresh() {
    if (!live.health || !hasMap(find())) return;
    const asked = range;
    const cells = isNarrow ? 256 : 1024;
    const answer = await call("slots", { node: name, cells, ...asked }).catch((error) => error);
    if (asked === range) [map, error] = answer instanceof Error ? [null, answer] : [answer, null];
    redraw();
  }

  function zoom(first, count) {
    range = count ? { first, count } : {};
    return refresh();
  }

  function slots() {
    const canZoom = map?.cell_slots > 1;
    const shown =
      range.count && map && `Slots ${number(map.first)} to ${number(map.first + map.count - 1)}. `;
    const scale =
      map &&
      `Each square is ${counted(map.cell_slots, "slot")}${canZoom ? "; choose one to look inside" : ""}.`;
    const onCell = (cell) => canZoom && zoom(...cellRange(map, cell));
    return h(
      "section.card.bitmap",
      { "aria-label": "Slots", class: canZoom && "zooms" },
      h("header", h("h2", "Slots"), slotLegend()),
      error ? problem(error) : slotMap(map, isNarrow ? 1 : 4, onCell),
      h("footer", h("p.muted", shown, scale), range.count && button("Show all", zoom)),
    );
  }

  function draw({ health }) {
    if (!health) return null;
    const node = find();
    if (!node) return h("p.card.empty", "There is no node ", named(name), ".");
    const rates = live.nodeRates.get(name);
    const used = usedSlots(node);
    const scrubbed = node.scrubbed_at_s ? `last ended ${ago(node.scrubbed_at_s)}` : "unknown";
    return [
      h(
        "header.heading",
        h("h1", named(name), stateBadge(node)),
        h("div.actions", isAdmin() && health.state !== "unformatted" && nodeActions(node)),
      ),
      node.note !== "" && problem({ message: node.note }, name),
      h(
        "section.card",
        facts([
          [
            "In use",
            `${slotsSize(used)} of ${slotsSize(node.total_blocks)} (${percent(used, node.total_blocks)})`,
          ],
          ["Rack", named(node.rack || "none")],
          ["Address", named(node.address || "unknown")],
          node.state !== "down" && ["Free on its disk", size(node.disk_free_bytes)],
          ["Scrub", node.scrubbing ? `${node.scrub_percent}% done` : scrubbed],
          ["Bad copies", number(node.bad_copies)],
          rates && ["Checksum failures", number(rates.checksumFailures)],
          rates && ["Read, written", `${size(rates.read)}/s, ${size(rates.written)}/s`],
        ]),
      ),
      hasMap(node) && slots(),
    ];
  }

  return { title: name, draw, refresh };
}
