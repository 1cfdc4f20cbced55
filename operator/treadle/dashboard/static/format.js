// Formats numbers, durations and times for display. The server sends times as Unix timestamps in seconds.

const UNITS = [["d", 86400], ["h", 3600], ["m", 60], ["s", 1]];
const numberFormat = new Intl.NumberFormat();
const dateTimeFormat = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "long" });

export const now = () => Date.now() / 1000;
export const formatNumber = (value) => numberFormat.format(value);
export const formatDateTime = (time) => dateTimeFormat.format(time * 1000);
export const pluralize = (count, noun) => `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;

export function formatDuration(seconds, maxUnits = 2) {
  if (seconds < 1) return `${Math.max(0, Math.round(seconds * 1000))}ms`;
  const first = UNITS.findIndex(([, size]) => seconds >= size);
  const parts = [];
  for (const [unit, size] of UNITS.slice(first, first + maxUnits)) {
    if (seconds >= size) parts.push(`${Math.floor(seconds / size)}${unit}`);
    seconds %= size;
  }
  return parts.join(" ");
}

export function formatRelativeTime(time) {
  const ahead = time - now();
  if (Math.abs(ahead) < 1) return "now";
  return ahead > 0 ? `in ${formatDuration(ahead, 1)}` : `${formatDuration(-ahead, 1)} ago`;
}
