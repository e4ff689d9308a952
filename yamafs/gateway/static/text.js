// Quantities, times and other people's names, as people read them.

export const SLOT_BYTES = 2 ** 20;

export const number = (value) => value.toLocaleString("en");

export function counted(count, noun) {
  return `${number(count)} ${count === 1 ? noun : noun.replace(/y$/, "ie") + "s"}`;
}

export function size(bytes) {
  if (bytes < 1024) return `${Math.round(bytes)} B`;
  let unit = 0;
  while ((bytes /= 1024) >= 1023.95 && unit < 4) unit++;
  return `${bytes.toFixed(1)} ${"KMGTP"[unit]}iB`;
}

export const slotsSize = (slots) => size(slots * SLOT_BYTES);

/** Only nothing is 0%, and only everything is 100%. */
export function percent(part, whole) {
  if (part <= 0 || whole <= 0) return "0%";
  return part < whole / 100 ? "<1%" : `${Math.floor((100 * part) / whole)}%`;
}

export function duration(seconds) {
  const units = [
    ["day", 86400],
    ["hour", 3600],
    ["minute", 60],
  ];
  const [unit, length] = units.find(([, length]) => seconds >= length) ?? ["second", 1];
  const count = Math.max(1, Math.round(seconds / length));
  return `${number(count)} ${unit}${count === 1 ? "" : "s"}`;
}

export function ago(timeS) {
  const seconds = Date.now() / 1000 - timeS;
  return seconds < 60 ? "just now" : `${duration(seconds)} ago`;
}

const dates = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

export const date = (timeNs) => dates.format(timeNs / 1e6);

/** Spell out what would hide or reorder part of a name. The two joiners belong to ordinary words. */
export function printable(text) {
  const escape = (char) => `\\u{${char.codePointAt(0).toString(16)}}`;
  return text.replace(/(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu, escape);
}

export const join = (folder, name) => `${folder === "/" ? "" : folder}/${name}`;
export const parent = (path) => path.slice(0, path.lastIndexOf("/")) || "/";
export const basename = (path) => path.slice(path.lastIndexOf("/") + 1);
export const encodePath = (path) => path.split("/").map(encodeURIComponent).join("/");
export const fileLink = (path) => `#/files${encodePath(path)}`;
export const nodeLink = (name) => `#/nodes/${encodeURIComponent(name)}`;
