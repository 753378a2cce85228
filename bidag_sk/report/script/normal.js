// The standard normal distribution, from a table of its lower tail.

const FAR = 12, STEPS = 6144, STEP = FAR / STEPS;
const density = (z) => Math.exp((-z * z) / 2) / Math.sqrt(2 * Math.PI);
const tail = new Float64Array(STEPS + 1);
tail[0] = density(FAR) / FAR;
for (let k = 1; k <= STEPS; k++) {
  const z = k * STEP - FAR; // Simpson's rule.
  tail[k] = tail[k - 1] + (STEP / 6) * (density(z - STEP) + 4 * density(z - STEP / 2) + density(z));
}

// The place of the first entry of an ascending list that is above a value.
export function firstAbove(list, value) {
  let low = 0, high = list.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (list[middle] > value) high = middle;
    else low = middle + 1;
  }
  return low;
}

export function shareBelow(z) {
  if (z > 0) return 1 - shareBelow(-z);
  if (z < -FAR) return 0;
  const place = (z + FAR) / STEP, k = Math.min(Math.floor(place), STEPS - 1);
  return tail[k] + (place - k) * (tail[k + 1] - tail[k]);
}

export function quantile(share) {
  if (share > 0.5) return -quantile(1 - share);
  const k = Math.min(firstAbove(tail, share), STEPS) - 1;
  return k < 0 ? -FAR : (k + (share - tail[k]) / (tail[k + 1] - tail[k])) * STEP - FAR;
}
