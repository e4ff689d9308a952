// A path's page: a directory's listing, or a file.

import { fileActions, filesChanged } from "./actions.js";
import { h, redraw } from "./dom.js";
import { fileView } from "./file.js";
import { call, mayChange } from "./session.js";
import { basename, date, fileLink, join, number, parent, size } from "./text.js";
import { uploadChosen, uploadDropped } from "./uploads.js";
import { ask, badge, button, icon, named, problem } from "./widgets.js";

export function pathPage(path) {
  let view, error, isDirectory;

  async function refresh() {
    try {
      const entry = await call("stat", { path });
      if (isDirectory !== (entry.type === "directory")) {
        isDirectory = entry.type === "directory";
        view = isDirectory ? directoryView(path) : fileView(path);
      }
      await view.refresh(entry);
      error = null;
    } catch (failure) {
      error = failure;
    }
    redraw();
  }

  function draw(live) {
    const isShown = view && (!error || !error.status || error.status >= 500); // An outage hides nothing.
    return [
      h("header.heading", trail(path), h("div.actions", isShown && view.actions())),
      error && !live.error ? problem(error) : h("div", { hidden: true }),
      isShown && view.draw(),
    ];
  }

  return { title: basename(path) || "Files", draw, refresh };
}

function trail(path) {
  const steps = [];
  for (let step = path; step !== "/"; step = parent(step)) steps.unshift(step);
  const link = (step, text) => (step === path ? text : h("a", { href: fileLink(step) }, text));
  const later = steps.map((step) => [h("span.slash", "/"), link(step, named(basename(step)))]);
  return h("h1.trail", link("/", "Files"), later);
}

function directoryView(path) {
  let page = null;
  let starts = [""]; // The name after which each page so far begins.
  let isTarget = false;

  async function refresh() {
    const asked = starts;
    const answer = await call("entries", { path, after: asked.at(-1) });
    if (asked === starts) page = answer;
  }

  function turn(newStarts) {
    starts = newStarts;
    scrollTo(0, 0);
    return refresh();
  }

  function actions() {
    const action = (name) => call("mkdir", { path: join(path, name) }).then(filesChanged);
    const create = () => ask({ title: "New directory", label: "Name", verb: "Create", action });
    const onchange = ({ target }) => {
      uploadChosen(path, target.files);
      target.value = "";
    };
    const choose = () => document.getElementById("chooser").click();
    const showSnapshots = () => (location.hash = fileLink(join(path, ".snapshot")));
    return [
      page?.snapshots && button("Snapshots", showSnapshots),
      mayChange(path) && [
        button("New directory", create, { symbol: "directory" }),
        button("Upload", choose, { symbol: "upload", tone: "primary" }),
        h("input", { id: "chooser", type: "file", multiple: true, hidden: true, onchange }),
      ],
    ];
  }

  function row(entry) {
    const [child, isFile] = [join(path, entry.name), entry.type !== "directory"];
    const link = h("a", { href: fileLink(child) }, icon(entry.type), named(entry.name));
    return h(
      "tr",
      { "data-key": entry.name }, // A click must never land on a row that has become another file's.
      h("th", { scope: "row" }, link, isFile && !entry.available && badge("unavailable", "bad")),
      h("td.number", isFile && size(entry.size)),
      h("td.number.wide", isFile && number(entry.copies)),
      h("td.wide", named(entry.owner)),
      h("td.wide", date(entry.mtime_ns)),
      h("td.buttons", fileActions(child, entry, { asIcons: true })),
    );
  }

  function drag(event) {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    if (event.type === "drop") uploadDropped(path, event.dataTransfer);
    if (isTarget === (event.type === "dragover")) return;
    isTarget = !isTarget;
    redraw();
  }

  function draw() {
    if (!page) return null;
    const columns = [
      [h("th", "Name"), h("th.number", "Size"), h("th.number.wide", "Copies")],
      [h("th.wide", "Owner"), h("th.wide", "Modified"), h("td")],
    ];
    const table = h("table.rows", h("thead", h("tr", columns)), h("tbody", page.entries.map(row)));
    const empty = h("p.empty", "Nothing here.", mayChange(path) && " Drop files or folders to upload them.");
    const dropping = mayChange(path) && { ondragover: drag, ondragleave: drag, ondrop: drag };
    const listing = h(
      "section.card.flush",
      page.entries.length ? table : empty,
      (page.more || starts.length > 1) &&
        h(
          "footer",
          button("Previous", () => turn(starts.slice(0, -1)), { disabled: starts.length === 1 }),
          h("span.muted", `Page ${starts.length}`),
          button("Next", () => turn([...starts, page.entries.at(-1).name]), { disabled: !page.more }),
        ),
    );
    return h("div.drop", { ...dropping, class: isTarget && "target" }, listing);
  }

  return { actions, draw, refresh };
}
