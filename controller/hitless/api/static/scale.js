// The scale of loads: cool and thin up to three quarters full, then hot and thick.

import { make } from "./dom.js";

const TOPS = [25, 50, 75, 90, 100];
export const HOT = 4;

// 0 for no load or none known, then one level for each band, then one for over capacity.
export const level = (share) => (share ? 1 + TOPS.filter((top) => share * 100 > top + 1e-7).length : 0);

export function drawScale(part) {
  part.ariaLabel = `Share of capacity, in bands up to ${TOPS.join(", ")}% and over`;
  const ticks = [0, ...TOPS].map((tick) => (tick === 100 ? "100%" : String(tick)));
  part.append(...ticks.map((tick, i) => make(`span.band.level${i + 1}`, {}, make("span", {}, tick))));
}
