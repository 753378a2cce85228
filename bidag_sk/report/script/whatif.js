// The what-if section: read the cards, get the answer, and show it.
import { answering } from "./answers.js";
import { makeCard } from "./cards.js";
import { facts } from "./choice.js";
import { byId, dataOf, show } from "./dom.js";
import { figure, percent } from "./format.js";

const ALL_SHOWN = 48, MOST_MOVED = 24; // A larger network shows only so many of its variables.
const N_NAMED = 3, NOTICEABLE = 0.02;
const FEW_ROWS = 1000; // With fewer, chance can move a share by 0.03.

const nameOf = (column) => facts.nodes[column].name;
const distance = (a, b) => a.shares.reduce((sum, share, k) => sum + Math.abs(share - b.shares[k]), 0) / 2;

function changeInWords({ bands, decimals }, now, before) {
  if (Number.isFinite(now.mean)) return `averages ${figure(now.mean, decimals)}, was ${figure(before.mean, decimals)}`;
  const rises = now.shares.map((share, k) => share - before.shares[k]), k = rises.indexOf(Math.max(...rises));
  return `is ${bands[k]} in ${percent(now.shares[k])}, was ${percent(before.shares[k])}`;
}

function cautionOf({ variables, rows, worth }) {
  if (!variables) return rows ? "No simulated row has these values together." : "These values cannot occur together.";
  if (!(worth < FEW_ROWS)) return "";
  return `These values are so unusual together that the answer is rough: it rests on about ${Math.ceil(worth)} simulated rows.`;
}

export function startWhatIf() {
  if (!byId("networks")) return;
  const model = dataOf("networks"), answer = answering(model), start = answer(new Map());
  const before = start.variables, columns = model.offered;
  const cards = new Map(), pinned = new Set(), isLarge = columns.length > ALL_SHOWN;

  // Cards keep the order of the columns, and are never moved, which would take their focus.
  function cardOf(column) {
    if (!cards.has(column)) {
      const next = Math.min(...[...cards.keys()].filter((other) => other > column));
      const card = makeCard(nameOf(column), model.variables[column], () => pin(column));
      byId("cards").insertBefore(card.element, cards.get(next)?.element ?? null);
      cards.set(column, card);
    }
    return cards.get(column);
  }

  function pin(column) {
    pinned.add(column);
    update();
  }

  function inWords(told, now, moved) {
    const given = [...told].map(([column, { value, isSet }]) => {
      const { levels, bands } = model.variables[column];
      return `${nameOf(column)} is ${isSet ? "set to" : "observed at"} ${levels ? bands[value] : value}`;
    });
    const named = moved.slice(0, N_NAMED).filter((column) => distance(now[column], before[column]) > NOTICEABLE);
    const changes = named.map((k) => `${nameOf(k)} ${changeInWords(model.variables[k], now[k], before[k])}`);
    return `If ${given.join(" and ")}: ${now ? changes.join("; ") || "nothing else moves much" : "there is no answer"}.`;
  }

  function update() {
    const told = new Map([...pinned].map((column) => [column, cardOf(column).told()]).filter(([, own]) => own));
    const found = told.size ? answer(told) : start, now = found.variables;
    const distances = before.map((old, column) => (now ? distance(now[column], old) : 0));
    const moved = columns.filter((column) => now && !told.has(column)).sort((a, b) => distances[b] - distances[a]);
    const shown = new Set(isLarge ? [...pinned, ...moved.slice(0, MOST_MOVED)] : columns);
    for (const column of shown) cardOf(column).update(now?.[column], before[column]);
    for (const [column, { element }] of cards) show(element, shown.has(column));
    const some = isLarge ? ` Shown are yours, and the ${MOST_MOVED} that move most.` : "";
    byId("scenario").textContent = told.size ? inWords(told, now, moved) + some : "Nothing is observed or set.";
    show(byId("rough"), (byId("rough").textContent = cautionOf(found)));
    byId("what-if").classList.toggle("idle", !told.size);
  }

  byId("how").textContent = start.rows
    ? `Each answer weighs ${figure(start.rows, -2)} simulated rows, so it may be off by a point or two.`
    : "Within each network, the sums are exact.";
  show(byId("add"), isLarge);
  byId("add").addEventListener("change", ({ target }) => {
    if (target.value === "") return;
    pin(Number(target.value));
    byId("cards").scrollTop = cardOf(Number(target.value)).element.offsetTop;
  });
  byId("clear").addEventListener("click", () => {
    for (const column of pinned) cardOf(column).field.value = "";
    pinned.clear();
    update();
  });
  update();
}
