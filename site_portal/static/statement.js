// Shows the statements that the server has laid out. A plain link to them could not carry the token.
import { call } from "./api.js";
import { byId } from "./dom.js";

async function draw() {
  const text = await (await call("GET", `statements.html${location.search}`)).text();
  // The server has escaped users' text. Its style is left out, since this page links to the same file.
  const page = new DOMParser().parseFromString(text.replace(/<style>[^]*?<\/style>/, ""), "text/html");
  document.title = page.title;
  byId("sheets").replaceChildren(...page.body.children);
  byId("print").disabled = false;
}

byId("back").search = new URLSearchParams({ month: new URLSearchParams(location.search).get("month") ?? "" });
byId("print").addEventListener("click", () => print());
draw().catch((failure) => Object.assign(byId("problem"), { textContent: failure.message, hidden: false }));
