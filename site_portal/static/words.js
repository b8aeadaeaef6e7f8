// Chooses the driver's language, and formats texts, numbers and times in it.
import { TEXTS } from "./texts.js";

const asked = [new URLSearchParams(location.search).get("lang"), ...navigator.languages].filter(Boolean);
const known = asked.find((tag) => Object.hasOwn(TEXTS, tag.slice(0, 2))) ?? "en";
export const language = known.slice(0, 2);
const locale = navigator.languages.find((tag) => tag.startsWith(language)) ?? language;
export const texts = TEXTS[language];

export const say = (key, values = {}) => texts[key].replace(/{(\w+)}/g, (_, name) => values[name]);

export const kilo = (value) => (value / 1000).toLocaleString(locale, { maximumFractionDigits: 1 });

export const money = (amount, currency) =>
  amount.toLocaleString(locale, currency ? { style: "currency", currency } : { minimumFractionDigits: 2, maximumFractionDigits: 2 });

// The time `inMs` from now, to the minute, with the weekday unless it is today.
export function clock(inMs) {
  const date = new Date(Math.round((Date.now() + inMs) / 60_000) * 60_000);
  const day = date.toDateString() === new Date().toDateString() ? {} : { weekday: "short" };
  return date.toLocaleString(locale, { ...day, hour: "numeric", minute: "2-digit" });
}

// A guessed time `inMs` from now, to the quarter of an hour, with the weekday only if it is a day or more ahead.
export function roughClock(inMs) {
  const date = new Date(Math.round((Date.now() + inMs) / 900_000) * 900_000);
  const day = inMs < 86_400_000 ? {} : { weekday: "short" };
  return date.toLocaleString(locale, { ...day, hour: "numeric", minute: "2-digit" });
}

export function length(ms) {
  const minutes = Math.round(ms / 60_000);
  return say(minutes < 60 ? "minutes" : "hours", { hours: Math.floor(minutes / 60), minutes: minutes % 60 });
}
