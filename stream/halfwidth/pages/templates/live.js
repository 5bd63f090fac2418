// Asks for this page again, and swaps in the parts that the server has changed, so that focus and typing survive.
const main = document.querySelector("main");
const connection = document.getElementById("connection");
const sent = new Map([...main.children].map((part) => [part.id, part.outerHTML]));

function show(page) {
  const focused = document.activeElement;
  const parts = [...page.querySelector("main").children];
  const kept = new Set(parts.filter((part) => sent.get(part.id) === part.outerHTML).map((part) => part.id));
  for (const part of [...main.children]) if (!kept.has(part.id)) part.remove();
  sent.clear();
  parts.forEach((part, place) => {
    sent.set(part.id, part.outerHTML);
    const shown = kept.has(part.id) ? document.getElementById(part.id) : part;
    if (main.children[place] !== shown) main.insertBefore(shown, main.children[place] ?? null);
  });
  if (!focused.isConnected) document.getElementById(focused.id)?.focus({ preventScroll: true });
}

async function refresh() {
  let trouble = "";
  try {
    if (!document.hidden) {
      const answer = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
      show(new DOMParser().parseFromString(await answer.text(), "text/html"));
      if (answer.headers.has("Halfwidth-Stale")) trouble = "Kafka can't be read, so these figures may be out of date.";
    }
  } catch {
    trouble = "The server can't be reached, so these figures may be out of date.";
  }
  if (connection.textContent !== trouble) connection.textContent = trouble;
  setTimeout(refresh, 1000);
}

refresh();
