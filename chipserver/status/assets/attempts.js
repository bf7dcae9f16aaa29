// The table of attempts, for the recent ones and for a search.

import { el, icon } from "./dom.js";
import { moment, sentence, signed } from "./words.js";

const SHAPES = {
  good: "good",
  rework: "warning",
  reject: "fault",
  "in doubt": "doubt",
  "under way": "busy",
};
const COLUMNS = ["Time", "Result", "Product", "Reader", "Job", "Chip", "Note"];

function note(row) {
  return [
    row.code
      ? [el("b", `${row.title ?? "Error"} (${signed(row.code)})`), ` ${row.message} `]
      : null,
    row.duplicate && !row.code && [el("b", "Duplicate"), ` ${row.duplicate} `],
    row.state === "in doubt" && "No outcome was recorded. ",
    row.released && el("b", "Released for a remake"),
  ];
}

export function attemptTable(rows, status, withStation) {
  const line = (row) => [
    moment(row.time, status.time),
    el(`span.result.${SHAPES[row.state]}`, icon(SHAPES[row.state]), sentence(row.state)),
    el("bdi", row.product),
    withStation ? `${row.station}.${row.reader}` : row.reader,
    el("bdi", row.job || "–"),
    row.chip ?? "–",
    note(row),
  ];
  const cells = (tag, values) =>
    values.map((value, at) => el(`${tag}.c-${COLUMNS[at].toLowerCase()}`, value));
  return el(
    "table",
    el("thead", el("tr", cells("th", COLUMNS))),
    el(
      "tbody",
      rows.map((row) => el("tr", cells("td", line(row)))),
    ),
  );
}
