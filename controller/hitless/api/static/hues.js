// The colours of the flows that are traced together.
const USUAL = ["blue", "green", "purple", "black"];
const NAMED = [...USUAL, "red", "orange", "yellow", "pink", "brown", "cyan", "grey", "gray"];

export const isColour = (name) => NAMED.includes(name.toLowerCase());

// A class for each name. One that is a colour's gets that colour.
export function huesOf(names) {
  const free = USUAL.filter((colour) => !names.some((name) => name.toLowerCase() === colour));
  return new Map(names.map((name) => [name, `hue-${isColour(name) ? name.toLowerCase() : (free.shift() ?? "grey")}`]));
}
