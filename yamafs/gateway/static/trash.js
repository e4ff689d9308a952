// What was deleted, and the way back.

import { askForPath, filesChanged } from "./actions.js";
import { h, redraw } from "./dom.js";
import { call, isWriter } from "./session.js";
import { ago, counted, duration, number, printable, size } from "./text.js";
import { ask, button, icon, named, notify, problem } from "./widgets.js";

async function restore({ path, id }) {
  const action = async (new_path) => {
    await call("restore", { path, new_path, id });
    notify(`Restored ${printable(new_path)}.`);
    filesChanged();
  };
  try {
    await action(path);
  } catch (error) {
    if (error.kind !== "Exists") throw error;
    const text = [named(path), " is taken by something newer."];
    await askForPath(path, { title: "Restore elsewhere", text, label: "New path", verb: "Restore", action });
  }
}

function empty() {
  const action = async () => {
    notify(`Freed ${counted((await call("empty_trash")).count, "file")}.`);
    filesChanged();
  };
  const text = "All that is in it will be gone for good, whoever deleted it.";
  return ask({ title: "Empty the trash?", text, verb: "Empty", tone: "danger", action });
}

const row = (entry) =>
  h(
    "tr",
    { "data-key": entry.id },
    h("th", { scope: "row" }, h("span", icon(entry.type), named(entry.path))),
    h("td.number", size(entry.size)),
    h("td.wide", ago(entry.removed_ns / 1e9)),
    h("td.wide", duration(entry.expires_ns / 1e9 - Date.now() / 1000)),
    h("td.buttons", isWriter() && button("Restore", () => restore(entry), { symbol: "restore" })),
  );

export function trashPage() {
  let [page, error, search] = [null, null, ""];

  async function refresh() {
    const asked = search;
    const answer = await call("trash", { search }).catch((error) => error);
    if (asked === search) [page, error] = answer instanceof Error ? [page, answer] : [answer, null];
    redraw();
  }

  function onchange(event) {
    search = event.target.value;
    refresh();
  }

  function listing({ entries, total }) {
    const columns = [
      h("th", "Path"),
      h("th.number", "Size"),
      h("th.wide", "Deleted"),
      h("th.wide", "Kept for"),
    ];
    const table = h("table.rows", h("thead", h("tr", columns, h("td"))), h("tbody", entries.map(row)));
    const rest = `These are the latest of ${number(total)}. Search to find the others.`;
    return h(
      "section.card.flush",
      total ? table : h("p.empty", search ? "Nothing matches." : "The trash is empty."),
      total > entries.length && h("footer.muted", rest),
    );
  }

  const draw = (live) => [
    h(
      "header.heading",
      h("h1", "Trash"),
      h(
        "div.actions",
        h("input", { type: "search", placeholder: "Search paths", "aria-label": "Search paths", onchange }),
        isWriter() &&
          button("Empty the trash", empty, { symbol: "remove", disabled: !page?.total || search !== "" }),
      ),
    ),
    page && listing(page),
    error && !live.error && problem(error),
  ];

  // Listing reads the whole trash, which is too much to do every two seconds.
  return { title: "Trash", draw, refresh, isCostly: true };
}
