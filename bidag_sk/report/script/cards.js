// One variable in the what-if: its controls, and a bar for each level or band.
import { html } from "./dom.js";
import { figure, percent } from "./format.js";

const option = (text, value) => html("option", { value }, text);

function warningOf({ range, isLine }, value) {
  if (!range || (value >= range[0] && value <= range[1])) return "";
  return `Beyond the data, so ${isLine ? "this is a guess" : `taken as ${range[Number(value > range[1])]}`}.`;
}

// `tell` is called whenever the reader changes the card.
export function makeCard(name, variable, tell) {
  const { levels, bands, decimals } = variable;
  const mode = html("select", { "aria-label": `${name}: observe or set`, class: "mode", change: tell });
  mode.append(option("Observe", "observe"), option("Set", "set"));
  const own = { "aria-label": `${name}: value`, class: "value" };
  const field = levels
    ? html("select", { ...own, change: tell }, option("any", ""), ...bands.slice(0, levels).map(option))
    : html("input", { ...own, type: "number", step: "any", placeholder: "any", input: tell });
  const bars = bands.map((band, k) => {
    const [fill, tick, number] = [html("span"), html("i"), html("span", { class: "share" })];
    const row = html("div", { class: "band" }, html("span", {}, band), html("div", {}, fill, tick), number);
    if (k < levels) {
      row.classList.add("level");
      row.addEventListener("click", () => {
        field.value = field.value === String(k) ? "" : k;
        tell();
      });
    }
    return { row, fill, tick, number };
  });
  const note = html("p", { class: "mean" }), fields = html("div", { class: "fields" }, mode, field);
  const element = html("div", { class: "card" }, html("h3", {}, name), fields, ...bars.map(({ row }) => row), note);

  function told() {
    const isValid = field.value !== "" && Number.isFinite(Number(field.value));
    return isValid ? { value: Number(field.value), isSet: mode.value === "set" } : null;
  }

  // Without an answer, the bars are empty.
  function update(now, before) {
    element.classList.toggle("told", told() !== null);
    bars.forEach(({ row, fill, tick, number }, k) => {
      const share = now?.shares[k] ?? 0;
      row.dataset.share = share;
      fill.style.width = `${100 * share}%`;
      tick.style.left = `${100 * before.shares[k]}%`;
      number.textContent = now ? percent(share) : "";
    });
    element.dataset.mean = now?.mean ?? "";
    const [mean, old] = [now?.mean, before.mean].map((value) => (Number.isFinite(value) ? figure(value, decimals) : ""));
    if (told()) note.textContent = warningOf(variable, told().value);
    else note.textContent = mean && `Mean ${mean}${mean === old ? "" : `, was ${old}`}`;
  }

  return { element, field, told, update };
}
