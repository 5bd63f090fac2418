// Asks for this page again, and changes only what differs, so that focus, typing, a click and a selection survive.
const banner = document.getElementById("connection");
let farewell = ""; // from a server that is about to end
let pressedUntil = 0;

addEventListener("pointerdown", () => (pressedUntil = Date.now() + 5000));
for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => (pressedUntil = Date.now() + 100));

const isSelected = (node) => !getSelection().isCollapsed && getSelection().containsNode(node, true);

function update(shown, sent) {
  if (shown.nodeType !== Node.ELEMENT_NODE) {
    if (shown.data !== sent.data && (farewell || !isSelected(shown))) shown.data = sent.data;
  } else if (!shown.isEqualNode(sent)) {
    for (const name of shown.getAttributeNames()) if (!sent.hasAttribute(name)) shown.removeAttribute(name);
    for (const each of sent.attributes) if (shown.getAttribute(each.name) !== each.value) shown.setAttributeNode(each.cloneNode());
    updateChildren(shown, sent);
  }
}

function updateChildren(shown, sent) {
  const byId = new Map([...shown.children].map((child) => [child.id, child]));
  let next = shown.firstChild;
  for (const child of [...sent.childNodes]) {
    const own = child.id ? byId.get(child.id) : next && !next.id ? next : null;
    if (own?.nodeName !== child.nodeName) {
      shown.insertBefore(child, next);
      continue;
    }
    // A node that is moved loses its focus and its selection, so those before it make way instead.
    const staysPut = own.parentNode && (own.contains(document.activeElement) || isSelected(own));
    while (staysPut && next !== own) next = removed(next);
    if (own === next) next = own.nextSibling;
    else shown.insertBefore(own, next);
    update(own, child);
  }
  while (next) next = removed(next);
}

function removed(node) {
  const next = node.nextSibling;
  node.remove();
  return next;
}

function say(text) {
  if (banner.textContent !== text) banner.textContent = text;
}

async function refresh() {
  try {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    const isStale = answer.headers.has("Halfwidth-Stale");
    say(isStale ? "Kafka can't be read, so these figures may be out of date." : page.getElementById("connection").textContent);
    farewell = decodeURIComponent(answer.headers.get("Halfwidth-Farewell") ?? "");
    if (farewell || Date.now() > pressedUntil) {
      document.title = page.title;
      for (const part of ["header", "main"]) update(document.querySelector(part), page.querySelector(part));
    }
  } catch {
    say("The server can't be reached, so these figures may be out of date.");
  }
  if (farewell) {
    banner.className = "notable";
    say(farewell);
    for (const each of document.querySelectorAll("nav, form")) each.remove();
    for (const link of document.querySelectorAll("a")) link.removeAttribute("href");
  } else {
    setTimeout(refresh, document.hidden ? 3000 : 1000);
  }
}

refresh();
