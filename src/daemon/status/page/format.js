// Figures as people read them, and elements that hold nothing but text.

const NONE = "–";

/** Three digits at most, or two for a figure below ten. */
const digits = (value) => String(Number(value.toFixed(value < 9.95 ? 1 : 0)));

function scaled(value, units) {
  const step = Math.min(Math.floor(Math.log10(Math.max(value * 1.0005, 1)) / 3), units.length - 1);
  return value === 0 ? "0" : `${digits(value / 1000 ** step)} ${units[step]}`;
}

const orNone = (format) => (value) => (value == null ? NONE : format(value));

export const rate = orNone((bits) => scaled(bits, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]));
export const size = orNone((bytes) => scaled(bytes, ["B", "kB", "MB", "GB", "TB"]));
export const time = orNone((seconds) => `${digits(seconds * 1000)} ms`);
export const percent = orNone((share) => `${share < 0.01 ? Number((share * 100).toFixed(2)) : digits(share * 100)}%`);
export const ratio = orNone((speedUp) => `${speedUp.ratio.toFixed(1)}×`);
export const words = orNone((label) => label.replaceAll("_", " "));

export function span(seconds) {
  const [length, unit] = [[86400, "days"], [3600, "hours"], [60, "min"]].find(([it]) => seconds >= 2 * it) ?? [1, "s"];
  return `${Math.round(seconds / length)} ${unit}`;
}

/** Strings among the children become text nodes, so a name from the settings is never markup. */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}
