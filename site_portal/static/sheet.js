// A label for each device, with the QR code of its driver's page.
import { call } from "./api.js";
import { ask } from "./dialogs.js";
import { byId, html, setChildren, svg } from "./dom.js";
import { TEXTS } from "./texts.js";

const QUIET_MODULES = 4;

function qrCode({ name, qr }) {
  const size = qr.length + 2 * QUIET_MODULES;
  const d = qr.flatMap((row, y) => [...row.matchAll(/1+/g)].map((run) => `M${run.index} ${y}h${run[0].length}v1h-${run[0].length}z`)).join("");
  const frame = { viewBox: `-${QUIET_MODULES} -${QUIET_MODULES} ${size} ${size}`, role: "img", "aria-label": `QR code of ${name}` };
  return svg("svg", frame, svg("path", { d, "shape-rendering": "crispEdges" }));
}

function label(link) {
  const revoke = () => ask(`Revoke the link of ${link.name}?`, "Its printed code stops working at once. Print the new code.", [],
    [["Revoke", () => call("DELETE", `devices/${encodeURIComponent(link.device)}/link`).then(draw)]]);
  return html("section", { class: "card label", "data-id": link.device }, html("h2", {}, link.name), html("p", { class: "muted" }, link.site), qrCode(link),
    ...Object.entries(TEXTS).map(([lang, { scan }]) => html("p", { lang }, scan)),
    html("footer", {}, html("a", { href: link.url }, "Open"), html("button", { onclick: revoke }, "Revoke…")));
}

const note = (text) => Object.assign(byId("note"), { textContent: text, hidden: !text });

async function draw() {
  const [links, query] = [[], new URLSearchParams(location.search)];
  for (let page; !page || (page.links.length && links.length < page.total); links.push(...page.links)) {
    query.set("offset", links.length);
    page = await (await call("GET", `links?${query}`)).json();
  }
  setChildren(byId("labels"), ...links.map(label));
  const isLocal = links.length && /^(localhost|127\.|\[::1\])/.test(new URL(links[0].url).hostname);
  const advice = "These codes work only on this machine. Before you print, set url under [dashboard] to the address that phones reach.";
  note(isLocal ? advice : links.length ? "" : "No charger, relay or board is known here yet.");
}

byId("print").addEventListener("click", () => print());
draw().catch((failure) => note(failure.message));
