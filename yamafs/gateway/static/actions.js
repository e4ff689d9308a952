// What can be done to a file or a directory, from its row or from its own page.

import { h } from "./dom.js";
import { call, mayChange } from "./session.js";
import { basename, counted, duration, join, parent, printable, size } from "./text.js";
import { ask, button, named, notify } from "./widgets.js";

/** Tell whichever page is open that it is out of date. */
export const filesChanged = () => dispatchEvent(new Event("fileschanged"));

async function download(path) {
  h("a", { href: (await call("download", { path })).link, download: true }).click();
}

/** Ask for another path. A bare name stays in the same directory. */
export const askForPath = (path, { action, ...words }) =>
  ask({
    ...words,
    value: path,
    action: (answer) => action(answer.startsWith("/") ? answer : join(parent(path), answer)),
  });

function rename(path, onMoved) {
  const action = async (new_path) => {
    await call("rename", { path, new_path });
    onMoved(new_path);
  };
  return askForPath(path, { title: "Rename or move", label: "New path", verb: "Rename", action });
}

async function remove(path, entry, onRemoved) {
  const { files, size: bytes } = await call("usage", { path });
  const contents = entry.type === "directory" ? `${counted(files, "file")}, ${size(bytes)}` : size(bytes);
  const undo = () => call("restore", { path }).then(filesChanged);
  const action = async () => {
    const { kept_s: keptS } = await call("remove", { path });
    const kept = keptS ? `The trash keeps it for up to ${duration(keptS)}.` : "It is gone for good.";
    notify(`Deleted ${printable(basename(path))}. ${kept}`, { undo: keptS ? undo : null });
    onRemoved();
  };
  const text = [named(path), ` (${contents})`];
  return ask({
    title: `Delete this ${entry.type === "directory" ? "directory" : "file"}?`,
    text,
    verb: "Delete",
    tone: "danger",
    action,
  });
}

/** With `asIcons`, for a row of a table. */
export function fileActions(path, entry, { asIcons, onMoved = filesChanged, onRemoved = filesChanged }) {
  const about = asIcons && entry.name;
  return [
    entry.type !== "directory" && button("Download", () => download(path), { symbol: "download", about }),
    mayChange(path) && [
      button("Rename", () => rename(path, onMoved), { symbol: "rename", about }),
      button("Delete", () => remove(path, entry, onRemoved), { symbol: "remove", about }),
    ],
  ];
}
