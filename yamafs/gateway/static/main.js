// Signing in, choosing the page from the address, and the frame around it.
//
// A page is { title, draw(live), refresh() }. It is refreshed whenever the health is, unless it `isCostly`.

import { pathPage } from "./browser.js";
import { h, mount, redraw } from "./dom.js";
import { live, watch } from "./live.js";
import { nodePage } from "./nodes.js";
import { overviewPage } from "./overview.js";
import { forget, session, signIn, storedToken } from "./session.js";
import { printable } from "./text.js";
import { trashPage } from "./trash.js";
import { cancelUploads, drawUploads } from "./uploads.js";
import { ask, button, drawNotices, named, problem, sentence } from "./widgets.js";

const REASON_KEY = "yamafs-signed-out";
const RETRY_MS = 2000;
const TABS = [
  ["Overview", "#/"],
  ["Files", "#/files/"],
  ["Trash", "#/trash"],
];

let page, tab, refusal, isRefreshing;

function choosePage() {
  let names = [];
  try {
    names = location.hash.split("/").slice(1).filter(Boolean).map(decodeURIComponent);
  } catch {
    // A mangled address leads to the overview.
  }
  const [section, ...rest] = names;
  if (section === "files") return ["Files", pathPage(`/${rest.join("/")}`)];
  if (section === "trash") return ["Trash", trashPage()];
  return ["Overview", section === "nodes" && rest.length ? nodePage(rest[0]) : overviewPage()];
}

function navigate() {
  if (location.hash.startsWith("#token=")) return location.reload();
  if (!session.user) return;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  [tab, page] = choosePage();
  document.title = `${printable(page.title)} · yamafs`;
  redraw();
  scrollTo(0, 0);
  page.refresh();
}

async function refreshLive() {
  if (isRefreshing || page.isCostly) return;
  isRefreshing = true;
  await page.refresh();
  isRefreshing = false;
}

async function enter(token, options) {
  try {
    await signIn(token, options);
  } catch (error) {
    if (error.status === 401) forget(token);
    else if (token === storedToken()) setTimeout(() => session.user || enter(token), RETRY_MS);
    refusal = error;
    return redraw();
  }
  navigate();
  watch(refreshLive);
}

/** Loading the page anew leaves nothing of the user in it. */
function leave(reason) {
  cancelUploads();
  forget(session.token);
  if (reason) sessionStorage.setItem(REASON_KEY, reason.message);
  location.reload();
}

const brand = () => [
  h("img", { src: "static/logo.svg", alt: "", width: 28, height: 28 }),
  h("span", "yamafs"),
];

function drawSignIn() {
  const onsubmit = (event) => {
    event.preventDefault();
    const { token, remember } = event.target.elements;
    enter(token.value.replace(/\s/g, ""), { remember: remember.checked }); // Terminals wrap long lines.
  };
  const token = {
    name: "token",
    type: "password",
    autocomplete: "current-password",
    required: true,
    autofocus: true,
  };
  return h(
    "form.card.sign-in",
    { onsubmit },
    h("h1.brand", brand()),
    h("input", { autocomplete: "username", value: "yamafs", hidden: true }), // For password managers.
    h("label.field", "Token", h("input", token)),
    h("label", h("input", { name: "remember", type: "checkbox" }), " Stay signed in on this device"),
    h("button.primary", "Sign in"),
    h("p.muted", "An admin makes you a token with ", h("code", "token create NAME --role reader"), "."),
    refusal && problem(refusal),
  );
}

function drawFrame() {
  const { name, role, paths } = session.user;
  const link = ([text, href]) => h("a", { href, "aria-current": text === tab && "page" }, text);
  const who = { title: paths.length > 0 && printable(`Confined to ${paths.join(", ")}`) };
  return [
    h(
      "header.top",
      h("a.brand", { href: "#/", "aria-label": "yamafs" }, brand()),
      h("nav", TABS.map(link)),
      h("span.user", who, named(name), name !== role && h("small", role)),
      button("Sign out", leave),
    ),
    h(
      "p.outage",
      { role: "alert", hidden: !live.error },
      live.error && [sentence(live.error.message), ". Trying again."],
    ),
    h("main", { "data-key": location.hash, class: live.error && "stale" }, page.draw(live)),
    h("div.notices", h("div", drawUploads()), drawNotices()),
  ];
}

/** Any site can send the user here with a token of its own choice, so a link displaces nobody unasked. */
async function tokenToTry() {
  const [stored, linked] = [storedToken(), location.hash.match(/^#token=(.+)/)?.[1]];
  if (!linked) return stored;
  history.replaceState(null, "", "#/");
  if (!stored || stored === linked) return linked;
  const text = "You are signed in, and this link carries another token. Use it only if you trust the link.";
  return (await ask({ title: "Switch to another token?", text, verb: "Switch" })) ? linked : stored;
}

mount(() => (page ? drawFrame() : drawSignIn()));
session.onRefused = leave;
addEventListener("hashchange", navigate);
addEventListener("fileschanged", () => page.refresh());
addEventListener("scrollend", () => tab === "Overview" && refreshLive());
addEventListener("storage", () => session.user && storedToken() !== session.token && leave());

const reason = sessionStorage.getItem(REASON_KEY);
sessionStorage.removeItem(REASON_KEY);
refusal = reason && new Error(reason);
const token = await tokenToTry();
if (token) enter(token);
else redraw();
