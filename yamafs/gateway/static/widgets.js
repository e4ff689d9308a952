// The parts that pages share: icons, buttons, dialogs and notices.

import { h, redraw } from "./dom.js";
import { printable } from "./text.js";

const NOTICE_MS = 10000;
const UNDO_MS = 30000;
const NOTICES_MAX = 3;

const ICONS = {
  good: "M5 12.5l4.5 4.5L19 7.5",
  warn: "M12 6v8M12 18v.1",
  bad: "M7 7l10 10M17 7L7 17",
  directory: "M3 6a1 1 0 011-1h5l2 2.5h9a1 1 0 011 1V18a1 1 0 01-1 1H4a1 1 0 01-1-1z",
  text: "M6 3h8l5 5v13H6zM14 3v5h5M9.5 13h6M9.5 17h6",
  binary: "M6 3h8l5 5v13H6zM14 3v5h5",
  download: "M12 4v11M7 11l5 5 5-5M5 20h14",
  upload: "M12 16V5M7 9l5-5 5 5M5 20h14",
  rename: "M4 20l1-4L16 5l3 3L8 19zM14 7l3 3",
  remove: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
  restore: "M8 5L4 9l4 4M4 9h10a5 5 0 010 10h-4",
};

export const icon = (name) =>
  h("svg.icon", { class: name, viewBox: "0 0 24 24", "aria-hidden": "true" }, h("path", { d: ICONS[name] }));

/** Text that somebody else chose. */
export const named = (text) => h("bdi.name", printable(text));

export const badge = (text, tone) => h("span.badge", { class: tone }, text);

export const problem = (error, name) => h("p.problem", { role: "alert" }, sentence(error.message, name));

/** A message of the daemon's, which puts the console's commands in backticks. `name` keeps its case. */
export const sentence = (text, name) =>
  printable(name && text.startsWith(`${name} `) ? text : text.charAt(0).toUpperCase() + text.slice(1))
    .split(/(?<= |^)`([a-z][\w .-]*)`/)
    .map((part, i) => (i % 2 ? h("code", part) : part));

export const facts = (rows) =>
  h(
    "dl.facts",
    rows.filter(Boolean).map(([name, value]) => h("div", h("dt", name), h("dd", value))),
  );

/** A button whose action may fail, and then says why. With `about`, it shows only its icon. */
export function button(label, action, { symbol, about, tone, disabled } = {}) {
  const onclick = async () => {
    try {
      await action();
    } catch (error) {
      notify(printable(error.message), { tone: "bad" });
    }
    redraw();
  };
  const attributes = { type: "button", onclick, disabled, class: tone };
  if (!about) return h("button", attributes, symbol && icon(symbol), label);
  const spoken = { title: label, "aria-label": `${label} ${printable(about)}` };
  return h("button.bare", { ...attributes, ...spoken }, icon(symbol));
}

/** Ask in a dialog, which stays open for as long as `action(answer)` fails. Resolves to whether it ran. */
export function ask({
  title,
  text,
  label,
  value = "",
  verb,
  tone = "primary",
  refusal = "Cancel",
  action = () => {},
}) {
  const input = label && h("input", { value, required: true, spellcheck: "false", autocapitalize: "off" });
  const [trouble, submit] = [h("div"), h("button", { class: tone }, verb)];
  const onsubmit = async (event) => {
    event.preventDefault();
    submit.disabled = true;
    try {
      await action(input?.value);
      dialog.close("done");
    } catch (error) {
      trouble.replaceChildren(problem(error));
    }
    submit.disabled = false;
  };
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, refusal);
  const field = label && h("label.field", label, input);
  const form = h("form", { onsubmit }, h("h2", title), text && h("p", text), field, trouble);
  form.append(h("div.actions", cancel, submit));
  const dialog = document.body.appendChild(h("dialog", form));
  dialog.showModal();
  input?.setSelectionRange(value.lastIndexOf("/") + 1, value.length);
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "done");
    };
  });
}

let notices = [];

/** A failure stays until it is dismissed. */
export function notify(text, { tone, undo } = {}) {
  const notice = { text, tone, undo };
  notices = [...notices, notice].slice(-NOTICES_MAX);
  if (!tone) setTimeout(() => dismiss(notice), undo ? UNDO_MS : NOTICE_MS);
  redraw();
}

function dismiss(notice) {
  notices = notices.filter((other) => other !== notice);
  redraw();
}

export const drawNotices = () =>
  notices.map((notice) =>
    h(
      "div.notice",
      { class: notice.tone, role: notice.tone ? "alert" : "status" },
      h("span", notice.text),
      notice.undo && button("Undo", () => (dismiss(notice), notice.undo())),
      button("Dismiss", () => dismiss(notice), { symbol: "bad", about: "this notice" }),
    ),
  );
