// The last hour: yield as a line, over a bar of attempts for each minute.

import { el, svg } from "./dom.js";
import { minute, number, percent, sum } from "./words.js";

const FATES = ["good", "rework", "reject"];
const share = (fraction) => `${(100 * fraction).toFixed(2)}%`;

function roundedUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 1.2, 1.5, 2, 3, 4, 5, 6, 8, 10].find((step) => step * power >= value);
}

function strip(name, top, bottom, marks) {
  return [
    el(`div.axis.${name}`, el("span", top), el("span", bottom)),
    svg("svg", { class: `strip ${name}`, "aria-hidden": true }, marks),
  ];
}

function yieldStrip(hour, totals) {
  const yields = totals.map((total, at) => (total ? hour.good[at] / total : null));
  const worst = Math.min(...yields.filter((each) => each !== null));
  const floor = [0.9, 0.8, 0.5, 0].find((each) => each <= worst);
  const x = (at) => share((at + 0.5) / totals.length);
  const y = (at) => share((1 - yields[at]) / (1 - floor));
  const marks = yields.map((value, at) => {
    if (value === null) return null;
    const from = at && yields[at - 1] !== null ? at - 1 : at;
    return svg("line", { x1: x(from), y1: y(from), x2: x(at), y2: y(at) });
  });
  return strip("yield", "100%", `${100 * floor}%`, marks);
}

function barStrip(hour, totals) {
  const top = roundedUp(Math.max(10, ...totals));
  const marks = totals.map((_, at) => {
    let below = 0;
    return FATES.filter((fate) => hour[fate][at]).map((fate) => {
      below += hour[fate][at];
      return svg("rect", {
        class: fate,
        x: share((at + 0.14) / totals.length),
        width: share(0.72 / totals.length),
        y: share(1 - below / top),
        height: share(hour[fate][at] / top),
      });
    });
  });
  return strip("bars", `${number(top)}/min`, "0", marks);
}

function key(mark, words) {
  return el("span", svg("svg", { class: "swatch", "aria-hidden": true }, mark), words);
}

export function plot(hour) {
  if (!hour) return el("figure.plot", el("p.empty", "The last hour is not known."));
  const totals = hour.good.map((_, at) => sum(FATES.map((fate) => hour[fate][at])));
  const good = sum(hour.good);
  const start = new Date(hour.start).getTime();
  const whole = { width: "100%", height: "100%" };
  return el(
    "figure.plot",
    el(
      "figcaption",
      el(
        "span.summary",
        "Last hour ",
        el("b", number(good)),
        " good · ",
        el("b", percent(good, sum(totals))),
        " yield",
      ),
      el(
        "span.legend",
        key(svg("line", { x1: 0, x2: "100%", y1: "50%", y2: "50%" }), "Yield"),
        FATES.map((fate) => key(svg("rect", { class: fate, ...whole }), fate)),
      ),
    ),
    yieldStrip(hour, totals),
    barStrip(hour, totals),
    el(
      "div.times",
      [0, 15, 30, 45].map((at) => el("span", minute(start + at * 60000))),
      el("span", "now"),
    ),
  );
}
