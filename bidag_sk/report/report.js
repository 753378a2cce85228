"use strict";

const slider = document.getElementById("threshold");
const body = document.querySelector("#edges tbody");
const headings = [...document.querySelectorAll("#edges th")];

function applyThreshold() {
  const threshold = slider.valueAsNumber;
  for (const item of document.querySelectorAll("[data-p]")) {
    item.classList.toggle("below", Number(item.dataset.p) < threshold);
  }
  document.getElementById("level").textContent = threshold.toFixed(slider.step === "any" ? 3 : 2);
  document.getElementById("count").textContent = body.querySelectorAll("tr:not(.below)").length;
}

function sortBy(heading) {
  const isNumber = heading.classList.contains("number");
  const before = heading.getAttribute("aria-sort");
  const ascending = before ? before === "descending" : !isNumber;
  const names = new Intl.Collator(undefined, { numeric: true });
  const compare = (a, b) =>
    isNumber ? a.dataset.value - b.dataset.value : names.compare(a.textContent, b.textContent);
  const cell = (row) => row.cells[heading.cellIndex];
  const rows = [...body.rows].sort((a, b) => (ascending ? 1 : -1) * compare(cell(a), cell(b)));
  for (const row of rows) body.append(row);
  for (const other of headings) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", ascending ? "ascending" : "descending");
}

function pickOut(node) {
  for (const edge of document.querySelectorAll("#network .edge")) {
    edge.classList.toggle("faded", node !== null && !edge.dataset.ends.split(" ").includes(node));
  }
}

if (slider) {
  slider.addEventListener("input", applyThreshold);
  // A browser may restore the slider's last position when the page is opened again.
  window.addEventListener("pageshow", applyThreshold);
  applyThreshold();
}
for (const heading of headings) heading.addEventListener("click", () => sortBy(heading));
for (const node of document.querySelectorAll("#network .node")) {
  node.addEventListener("mouseenter", () => pickOut(node.dataset.node));
  node.addEventListener("mouseleave", () => pickOut(null));
}
