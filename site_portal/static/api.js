// Calls to the operator's HTTP API. Asks for the dashboard's token when a call needs it.
import { ask } from "./dialogs.js";
import { html } from "./dom.js";

const READ_TIMEOUT_MS = 4000;

// A token in the URL's fragment never reaches a server or its logs. It is removed from the address bar at once.
const given = new URLSearchParams(location.hash.slice(1)).get("token");
if (given) {
  sessionStorage.setItem("token", given);
  history.replaceState(null, "", location.pathname + location.search);
}

let asking = null;

function askForToken(wasWrong) {
  const note = `${wasWrong ? "That token is not right. " : ""}The token is in the file dashboard.token in Gridhop's state folder.`;
  const field = { label: "Token", name: "token", type: "password", required: "", pattern: "\\s*[!-~]+\\s*" };
  asking ??= ask("Enter the dashboard's token", note, [field], [["Continue", ({ token }) => sessionStorage.setItem("token", token.trim())]])
    .finally(() => (asking = null));
  return asking;
}

export async function call(method, path, body, timeoutMs = 60_000) {
  for (;;) {
    const token = sessionStorage.getItem("token");
    const response = await fetch(`api/${path}`, {
      method,
      body: body && JSON.stringify(body),
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(timeoutMs),
    });
    if (response.ok) return response;
    if (response.status !== 401 || !(await askForToken(Boolean(token)))) throw new Error((await response.json()).error);
  }
}

export const read = async (path) => (await call("GET", path, undefined, READ_TIMEOUT_MS)).json();

export async function download(name, site, path = site ? `${name}?${new URLSearchParams({ site })}` : name) {
  const response = await call("GET", path);
  const href = URL.createObjectURL(await response.blob());
  html("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}
