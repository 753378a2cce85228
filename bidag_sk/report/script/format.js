// Numbers as text.

export function figure(value, decimals) {
  if (decimals > 8 || Math.abs(value) >= 1e15) return value.toPrecision(3).replace("-", "−");
  const step = 10 ** -decimals, rounded = Math.round(value / step) * step + 0;
  const digits = Math.max(decimals, 0), useGrouping = Math.abs(rounded) >= 1e4;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, useGrouping };
  return rounded.toLocaleString("en", options).replace("-", "−");
}

export function percent(share) {
  if (share > 1e-9 && share < 0.005) return "<1%";
  if (share < 1 - 1e-9 && share >= 0.995) return ">99%";
  return `${Math.round(100 * share)}%`;
}
