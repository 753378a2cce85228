// Between a reader's values and the standardised ones that the networks take.
import { firstAbove } from "./normal.js";

const [VALUE, LOW, POINT, HIGH] = [0, 1, 2, 3]; // The parts of a knot.

const between = (x, x0, x1, y0, y1) => (x1 === x0 ? y0 : y0 + ((x - x0) / (x1 - x0)) * (y1 - y0));

// The interval of a number or of a level's position, and its typical point.
export function encode({ knots, levels, isLine }, value) {
  if (!knots) return { low: value, point: value, high: value };
  if (!isLine && !levels) value = Math.min(Math.max(value, knots[0][VALUE]), knots.at(-1)[VALUE]);
  const knot = levels ? knots[value] : knots.find((each) => each[VALUE] === value);
  if (knot) return { low: knot[LOW], point: knot[POINT], high: knot[HIGH] };
  const next = isLine ? 1 : knots.findIndex((each) => each[VALUE] > value), [a, b] = knots.slice(next - 1);
  const point = between(value, a[VALUE], b[VALUE], a[HIGH], b[LOW]);
  return { low: point, point, high: point };
}

export function decode(variable, point) {
  const { knots, isLine } = variable;
  const next = isLine ? 1 : firstAbove((variable.lows ??= knots.map((knot) => knot[LOW])), point);
  const a = knots[Math.max(next - 1, 0)], b = knots[Math.min(next, knots.length - 1)];
  return between(isLine ? point : Math.max(point, a[HIGH]), a[HIGH], b[LOW], a[VALUE], b[VALUE]);
}
