// For a paper: print the folded parts too, and copy the methods.
import { all, byId } from "./dom.js";

async function copyMethods() {
  const methods = byId("methods-text");
  getSelection().selectAllChildren(methods);
  try {
    await navigator.clipboard.writeText(methods.innerText);
    byId("copied").textContent = "Copied.";
  } catch {
    byId("copied").textContent = "The browser did not allow that. The text is selected, so copy it by hand.";
  }
}

export function startPaper() {
  let folded = [];
  addEventListener("beforeprint", () => {
    folded = [...folded, ...all("details:not([open])")];
    for (const part of folded) part.open = true;
  });
  addEventListener("afterprint", () => {
    for (const part of folded.splice(0)) part.open = false;
  });
  byId("copy").addEventListener("click", copyMethods);
}
