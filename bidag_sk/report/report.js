"use strict";

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const [slider, picker, search, network, neighbourhood] = [
  "threshold", "around", "search", "network", "neighbourhood",
].map((id) => document.getElementById(id));
const body = document.querySelector("#edges tbody");
const headings = all("#edges th");
const nodes = all(".node", network);
const edges = all(".edge", network);
const endsOf = (edge) => edge.dataset.ends.split(" ");

// The neighbourhood's lengths, in the points of the whole drawing.
const COLUMN_GAP = 110, ROW_GAP = 10, MARGIN = 6, HEAD_LENGTH = 9, HEAD_WIDTH = 7.5;

function applyThreshold() {
  const threshold = slider.valueAsNumber;
  for (const item of all("[data-p]")) {
    item.classList.toggle("below", Number(item.dataset.p) < threshold);
  }
  document.getElementById("level").textContent = threshold.toFixed(slider.step === "any" ? 3 : 2);
  document.getElementById("count").textContent = all(".edge:not(.below)", network).length;
}

function applySearch() {
  const folded = (text) => text.normalize("NFKC").toLowerCase();
  const words = folded(search.value).split(/\s+/);
  for (const row of body.rows) {
    const names = folded(`${row.cells[0].textContent} ${row.cells[1].textContent}`);
    row.classList.toggle("hidden", !words.every((word) => names.includes(word)));
  }
  document.getElementById("rows").textContent = all("tr:not(.hidden)", body).length;
}

function sortBy(heading) {
  const isNumber = heading.classList.contains("number");
  const before = heading.getAttribute("aria-sort");
  const order = (before ? before === "descending" : !isNumber) ? 1 : -1;
  const names = new Intl.Collator(undefined, { numeric: true });
  const isEmpty = (cell) => cell.textContent === "";
  const compare = (a, b) =>
    isEmpty(a) - isEmpty(b) ||
    order * (isNumber ? a.dataset.value - b.dataset.value : names.compare(a.textContent, b.textContent));
  const cell = (row) => row.cells[heading.cellIndex];
  for (const row of [...body.rows].sort((a, b) => compare(cell(a), cell(b)))) body.append(row);
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order > 0 ? "ascending" : "descending");
}

function pickOut(node) {
  for (const edge of edges) {
    edge.classList.toggle("faded", node !== null && !endsOf(edge).includes(node));
  }
}

function boxOf(node) {
  const number = (name) => Number(nodes[node].firstChild.getAttribute(name));
  return { x: number("x"), y: number("y"), width: number("width"), height: number("height") };
}

// Copies of nodes, one below the other, centred on y = 0. `side` is -1 to end at x, or 1 to start there.
function column(members, x, side) {
  let y = -(members.reduce((sum, node) => sum + boxOf(node).height + ROW_GAP, -ROW_GAP) / 2);
  return members.map((node) => {
    const box = boxOf(node), copy = nodes[node].cloneNode(true);
    const left = x + ((side - 1) / 2) * box.width;
    copy.setAttribute("transform", `translate(${left - box.x} ${y - box.y})`);
    neighbourhood.append(copy);
    y += box.height + ROW_GAP;
    return y - ROW_GAP - box.height / 2;
  });
}

function copyEdge(edge, x0, y0, x1, y1) {
  const copy = edge.cloneNode(true), head = copy.querySelector("polygon");
  const end = head ? x1 - HEAD_LENGTH : x1, middle = (x0 + end) / 2;
  copy.querySelector("path").setAttribute("d", `M${x0},${y0}C${middle},${y0} ${middle},${y1} ${end},${y1}`);
  head?.setAttribute("points", `${x1},${y1} ${end},${y1 - HEAD_WIDTH / 2} ${end},${y1 + HEAD_WIDTH / 2}`);
  neighbourhood.append(copy);
}

// One variable between its likely parents, on the left, and its likely children.
function showNeighbourhood() {
  const centre = picker.value;
  pickOut(null);
  neighbourhood.replaceChildren();
  network.classList.toggle("hidden", centre !== "");
  neighbourhood.classList.toggle("hidden", centre === "");
  if (centre === "") return;
  const drawn = edges.filter((edge) => !edge.classList.contains("below"));
  const [into, outOf] = [1, 0].map((end) => drawn.filter((edge) => endsOf(edge)[end] === centre));
  column([centre], 0, 1);
  const box = boxOf(centre), rectangle = neighbourhood.firstChild.firstChild;
  neighbourhood.firstChild.classList.add("centre");
  // The box grows until each edge has a place of its own on it.
  const height = Math.max(box.height, (HEAD_WIDTH + 2) * Math.max(into.length, outOf.length));
  rectangle.setAttribute("y", box.y - (height - box.height) / 2);
  rectangle.setAttribute("height", height);
  const port = (k, list) => ((k + 0.5) / list.length - 0.5) * height;
  const right = box.width + COLUMN_GAP;
  column(into.map((edge) => endsOf(edge)[0]), -COLUMN_GAP, -1)
    .forEach((y, k) => copyEdge(into[k], -COLUMN_GAP, y, 0, port(k, into)));
  column(outOf.map((edge) => endsOf(edge)[1]), right, 1)
    .forEach((y, k) => copyEdge(outOf[k], box.width, port(k, outOf), right, y));

  const used = neighbourhood.getBBox();
  const [width, depth] = [used.width + 2 * MARGIN, used.height + 2 * MARGIN];
  const zoom = parseFloat(network.style.maxWidth) / network.viewBox.baseVal.width;
  neighbourhood.setAttribute("viewBox", `${used.x - MARGIN} ${used.y - MARGIN} ${width} ${depth}`);
  neighbourhood.style.maxWidth = `${zoom * width}px`;
}

function pick(node) {
  picker.value = node;
  showNeighbourhood();
  const picture = document.getElementById("picture");
  if (picture.getBoundingClientRect().top < 0) picture.scrollIntoView();
}

function refresh() {
  if (slider) applyThreshold();
  applySearch();
  showNeighbourhood();
}

for (const control of [slider, search]) control?.addEventListener("input", refresh);
picker.addEventListener("change", () => pick(picker.value));
// A browser may restore the controls' last values when the page is opened again.
window.addEventListener("pageshow", refresh);
window.addEventListener("keydown", (event) => event.key === "Escape" && picker.value && pick(""));
for (const heading of headings) heading.addEventListener("click", () => sortBy(heading));
for (const node of nodes) {
  node.addEventListener("mouseenter", () => pickOut(node.dataset.node));
  node.addEventListener("mouseleave", () => pickOut(null));
}
network.parentNode.addEventListener("click", (event) => {
  const node = event.target.closest(".node")?.dataset.node;
  if (node !== undefined) pick(node === picker.value ? "" : node);
});
