// The times that an operator types into a field, in the browser's zone.

const MINUTE = 60_000;
const CLOCK_CHANGES = [-120, -60, -30, 30, 60, 120]; // in minutes

export const zone = () => Intl.DateTimeFormat().resolvedOptions().timeZone;

// What the clock on the wall shows, as a field of the type datetime-local writes it.
export function wallTime(when) {
  const date = new Date(when);
  return new Date(date - date.getTimezoneOffset() * MINUTE).toISOString().slice(0, 16);
}

// The field's time in RFC 3339. `what` names the field in a refusal.
export function moment(text, what) {
  const date = new Date(text);
  if (Number.isNaN(date.getTime())) throw new Error(`Give the date and time of the ${what}.`);
  const typed = `The ${what}, ${text.replace("T", " ")},`;
  if (wallTime(date) !== text) throw new Error(`${typed} does not exist in ${zone()}, because the clocks go forward then. Choose another time.`);
  if (CLOCK_CHANGES.some((minutes) => wallTime(date.getTime() + minutes * MINUTE) === text)) {
    throw new Error(`${typed} comes twice in ${zone()}, because the clocks go back then. Choose another time.`);
  }
  return date.toISOString();
}
