// The operator's page of drivers, their cards and their monthly statements.
import { call } from "./api.js";
import { ask } from "./dialogs.js";
import { byId, html, pill } from "./dom.js";

const MARKS = { estimated: "estimated", incomplete: "incomplete", readings_differ: "readings differ", guessed_price: "guessed price", unpriced: "unpriced" };
const NAME = { label: "Name", name: "name", required: "", maxlength: 100 };
const CARD = { label: "Card", name: "card", list: "free-cards", maxlength: 64, autocomplete: "off" };
const SINCE = { label: "Since (optional): a date like 2027-01-15, or always", name: "since", autocomplete: "off" };
const CARD_NOTE = "A card that nobody has had brings its past charges along. A card that another driver has had counts from now.";

let month = new URLSearchParams(location.search).get("month") ?? "";
let drivers = [];
let drawing = 0;

const notice = (id, text) => Object.assign(byId(id), { textContent: text, hidden: !text });
const report = (failure) => notice("problem", failure.message);
const button = (label, onclick) => html("button", { onclick }, label);
const query = (more) => new URLSearchParams({ month, ...more });
const options = (id, values) => byId(id).replaceChildren(...values.map((value) => html("option", { value })));

async function change(method, path, body) {
  const answer = await (await call(method, `drivers${path}`, body)).json();
  notice("done", "");
  draw();
  return answer;
}

async function save(path, name) {
  try {
    const mark = name.endsWith(".csv") ? "\ufeff" : ""; // by which Excel knows the file as UTF-8
    const href = URL.createObjectURL(new Blob([mark, await (await call("GET", path)).blob()]));
    html("a", { href, download: name }).click();
    URL.revokeObjectURL(href);
  } catch (failure) {
    report(failure);
  }
}

const addDriver = () => ask("Add a driver", CARD_NOTE, [NAME, { ...CARD, label: "Card (optional)" }, SINCE],
  [["Add", ({ name, card, since }) => change("POST", "", { name, cards: card.trim() ? [card] : [], since })]]);

function assign(card) {
  const give = ({ name, since }) => {
    const known = drivers.find((driver) => driver.name.toLowerCase() === name.trim().toLowerCase());
    return known ? change("POST", `/${known.id}/cards`, { card, since }) : change("POST", "", { name, cards: [card], since });
  };
  return ask(`Whose is the card ${card}?`, `Choose a driver, or type a new name. ${CARD_NOTE}`, [{ ...NAME, list: "names", autocomplete: "off" }, SINCE], [["Save", give]]);
}

function statementRow({ name, driver, card, totals }) {
  const which = query(driver ? { driver } : { card });
  const marks = [...new Set(totals.flatMap((total) => total.marks))].flatMap((mark) => [" ", pill(MARKS[mark], "warn")]);
  const sums = totals.map(({ charges, energy_wh: wh, price, currency }) => html("p", {},
    html("span", { class: "muted" }, `${charges} charge${charges === 1 ? "" : "s"}, ${(wh / 1000).toFixed(3)} kWh `),
    html("b", {}, price === null ? "no price" : `${price} ${currency}`)));
  return html("li", {}, html("div", { class: "who" }, html("b", {}, name), ...marks, " ", card && button("Whose is it?", () => assign(card))),
    html("div", { class: "sum" }, ...sums),
    html("div", { class: "actions" }, html("a", { href: `statement?${which}` }, "View and print"),
      button("CSV", () => save(`statements.csv?${which}`, `statement-${month}-${name}.csv`))));
}

function heldCard({ id, name }, { card, from_s: from, to_s: to }, timeZone) {
  const date = (s) => new Date(s * 1000).toLocaleString("en-GB", { timeZone, dateStyle: "medium", timeStyle: "short" });
  const remove = (since) => change("DELETE", `/${id}/cards?${new URLSearchParams({ card, since })}`);
  const note = `${name} keeps the card's charges until now, or until the date that you give. If the card was entered by mistake, type always.`;
  const open = () => ask(`Remove the card ${card}?`, note, [SINCE], [["Remove", ({ since }) => remove(since)]]);
  const times = [from && `since ${date(from)}`, to && `until ${date(to)}`].filter(Boolean).join(", ");
  return html("p", { class: "held" }, card, html("span", { class: "muted" }, times), button(to ? "Correct…" : "Remove…", open));
}

function driverRow(driver, timeZone) {
  const { id, name, cards } = driver;
  const addCard = () => ask(`A card for ${name}`, CARD_NOTE, [{ ...CARD, required: "" }, SINCE], [["Add", (body) => change("POST", `/${id}/cards`, body)]]);
  const rename = () => ask(`Rename ${name}`, "Past statements show the new name too.", [{ ...NAME, value: name }], [["Save", (body) => change("PATCH", `/${id}`, body)]]);
  const warning = "The name, cards and choices are erased at every site. The charges stay without a card, so bill them first. This cannot be undone.";
  const erase = () => ask(`Erase ${name}?`, warning, [{ label: "Type erase to confirm", name: "sure", required: "", pattern: "[Ee]rase" }],
    [["Erase", async () => notice("done", `${name} is erased. ${(await change("DELETE", `/${id}`)).note}`)]]);
  return html("li", { "data-id": id },
    html("div", { class: "who" }, html("b", {}, name), ...cards.map((held) => heldCard(driver, held, timeZone))),
    html("div", { class: "actions" }, button("Add a card…", addCard), button("Rename…", rename),
      button("Export data", () => save(`drivers/${id}/export`, `${name}.json`)), button("Erase…", erase)));
}

function drawMonth() {
  if (!/^\d{4}-\d\d$/.test(month)) return;
  byId("month").textContent = new Date(`${month}-15`).toLocaleString("en-GB", { month: "long", year: "numeric" });
  byId("print-all").href = `statement?${query()}`;
  byId("earlier").disabled = byId("later").disabled = false;
}

async function draw() {
  const turn = ++drawing;
  try {
    const list = await (await call("GET", "drivers")).json();
    if (turn !== drawing) return;
    drivers = list.drivers;
    byId("drivers").replaceChildren(...drivers.map((driver) => driverRow(driver, list.timezone)));
    options("names", drivers.map(({ name }) => name));
    const found = await (await call("GET", `statements?${query()}`)).json();
    if (turn !== drawing) return;
    month = found.month;
    drawMonth();
    byId("statements").replaceChildren(...(found.statements.length ? found.statements.map(statementRow) : [html("li", {}, "No charge ended in this month.")]));
    options("free-cards", found.statements.map(({ card }) => card).filter(Boolean));
    byId("notes").textContent = found.notes.join(" ");
    notice("problem", "");
  } catch (failure) {
    if (turn !== drawing) return;
    byId("statements").replaceChildren();
    notice("problem", `The statements cannot be shown: ${failure.message}`);
  }
}

function step(months) {
  const [year, number] = month.split("-").map(Number);
  month = new Date(Date.UTC(year, number - 1 + months)).toISOString().slice(0, 7);
  history.replaceState(null, "", `?${query()}`);
  for (const id of ["statements", "notes"]) byId(id).replaceChildren();
  drawMonth();
  draw();
}

byId("earlier").addEventListener("click", () => step(-1));
byId("later").addEventListener("click", () => step(1));
byId("totals").addEventListener("click", () => save(`statements/totals.csv?${query()}`, `totals-${month}.csv`));
byId("lines").addEventListener("click", () => save(`statements.csv?${query()}`, `statements-${month}.csv`));
byId("add").addEventListener("click", addDriver);
drawMonth();
draw();
