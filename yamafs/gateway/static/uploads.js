// Uploads, one after another. They go on while the user looks at other pages.

import { filesChanged } from "./actions.js";
import { h, redraw } from "./dom.js";
import { bar } from "./pictures.js";
import { call, put } from "./session.js";
import { basename, counted, join, number, percent, printable, SLOT_BYTES } from "./text.js";
import { ask, button, named, notify } from "./widgets.js";

let queue = []; // { path, file }; a directory has no file.
let current = null;
let replacesAll = null; // The answer for the rest of the queue, once the user has given one.

addEventListener(
  "beforeunload",
  (event) => current?.cancel.signal.aborted === false && event.preventDefault(),
);

export function uploadChosen(folder, files) {
  enqueue([...files].map((file) => ({ path: join(folder, file.name), file })));
}

export async function uploadDropped(folder, transfer) {
  // The items are good only until the first await.
  const dropped = [...transfer.items].map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  const jobs = [];
  try {
    for (const [entry, file] of dropped) {
      if (entry?.isDirectory) await gather(folder, entry, jobs);
      else if (file) jobs.push({ path: join(folder, file.name), file });
    }
    enqueue(jobs);
  } catch (error) {
    notify(`Nothing was uploaded: ${error.message}`, { tone: "bad" });
  }
}

async function gather(folder, entry, jobs) {
  const path = join(folder, entry.name);
  if (entry.isFile) return jobs.push({ path, file: await new Promise((...then) => entry.file(...then)) });
  jobs.push({ path });
  const reader = entry.createReader();
  for (let page; (page = await new Promise((...then) => reader.readEntries(...then))).length;) {
    for (const child of page) await gather(path, child, jobs);
  }
}

function enqueue(jobs) {
  [queue, replacesAll] = [queue.concat(jobs), null];
  if (!current && queue.length) work();
}

export function cancelUploads() {
  queue = [];
  current?.cancel.abort();
}

async function work() {
  let [stored, failed] = [0, 0];
  while (queue.length) {
    current = { ...queue.shift(), sent: 0, cancel: new AbortController() };
    redraw();
    try {
      stored += await send(current);
    } catch (error) {
      if (current.cancel.signal.aborted) continue;
      failed++;
      notify(printable(`${basename(current.path)} was not uploaded: ${error.message}`), { tone: "bad" });
    }
  }
  current = replacesAll = null;
  const rest = failed ? `; ${number(failed)} failed` : "";
  if (stored || failed > 1)
    notify(`Uploaded ${counted(stored, "file")}${rest}.`, { tone: failed ? "bad" : null });
  filesChanged();
  redraw();
}

async function askToReplace(path) {
  const box = h("input", { type: "checkbox" });
  const forAll = queue.length > 0 && h("label.choice", box, " Do the same with the rest");
  const text = [named(path), " exists. Its present content will be gone.", forAll];
  const replaces = await ask({
    title: "Replace this file?",
    text,
    verb: "Replace",
    tone: "danger",
    refusal: "Skip",
  });
  if (box.checked) replacesAll = replaces;
  return replaces;
}

function unlessNotFound(error) {
  if (error.kind !== "NotFound") throw error;
}

/** Returns the number of files stored. */
async function send(job) {
  const { path, file } = job;
  // Asked first, since a browser sends the whole file before it looks at a refusal.
  const existing = await call("stat", { path }).catch(unlessNotFound);
  if (!file) {
    if (existing?.type !== "directory") await call("mkdir", { path });
    return 0;
  }
  if (existing?.type === "directory") throw new Error("a directory has that name");
  if (existing && !(replacesAll ?? (await askToReplace(path)))) return 0;
  if (file.size > SLOT_BYTES) await call("rehearse_upload", { path, size: file.size }).catch(unlessNotFound);
  const onProgress = (sent) => {
    job.sent = sent;
    redraw();
  };
  await put(path, file, { overwrite: Boolean(existing), signal: job.cancel.signal, onProgress });
  return 1;
}

export function drawUploads() {
  if (!current) return null;
  const total = current.file?.size ?? 0;
  const rest = queue.length ? `, ${number(queue.length)} more to go` : "";
  return h(
    "div.notice.progress",
    h("span", named(basename(current.path)), h("small", ` ${percent(current.sent, total)}${rest}`)),
    button("Cancel", cancelUploads),
    bar([["used", current.sent]], total, "Progress of the upload"),
  );
}
