// Build elements, and bring the page up to date with them. Strings only ever become text nodes.

const SVG_TAGS = new Set(["svg", "g", "path", "rect", "line", "text", "title"]);
const EVENTS = ["onclick", "oninput", "onchange", "onsubmit", "ondragover", "ondragleave", "ondrop"];

/** `h("a.button.quiet", { href }, ...children)`. The attributes are optional; null and false are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (value === false || value == null) continue;
    if (name === "class") classes.push(value);
    else if (EVENTS.includes(name)) element[name] = value;
    else element.setAttribute(name, value === true ? "" : value);
  }
  if (classes.length) element.setAttribute("class", classes.join(" "));
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

/** Change only what differs, so that a live update disturbs no focus, selection or click. */
function patch(old, wanted) {
  if (old.nodeName !== wanted.nodeName || old.dataset?.key !== wanted.dataset?.key) {
    old.replaceWith(wanted);
  } else if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== wanted.data) old.data = wanted.data;
  } else {
    for (const name of old.getAttributeNames()) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
    for (const { name, value } of wanted.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    for (const name of EVENTS) old[name] = wanted[name];
    const [present, children] = [[...old.childNodes], [...wanted.childNodes]];
    children.forEach((child, i) => (present[i] ? patch(present[i], child) : old.append(child)));
    for (const surplus of present.slice(children.length)) surplus.remove();
  }
}

let drawApp;

export function mount(draw) {
  drawApp = draw;
}

export function redraw() {
  patch(document.getElementById("app"), h("div", { id: "app" }, drawApp()));
}
