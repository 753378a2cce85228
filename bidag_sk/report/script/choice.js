// What the page knows of nodes and pairs, and what the reader has chosen among them.
import { byId, dataOf } from "./dom.js";

export const facts = dataOf("facts");
export const choice = { threshold: 0, size: 0, node: null, pair: null };
const listeners = [];

export const onChoice = (listener) => listeners.push(listener);
export const isDrawn = (pair) => facts.pairs[pair].p >= choice.threshold && (facts.pairs[pair].size ?? 1) >= choice.size;

export function choose(change) {
  Object.assign(choice, change);
  for (const listener of listeners) listener(change);
}

// Bring the panel into view, for a reader who chose something from further down.
export function goToPanel() {
  byId("panel").focus({ preventScroll: true });
  byId("picture").querySelector(".controls").scrollIntoView();
  byId("panel").firstChild.scrollIntoView({ block: "nearest" });
}
